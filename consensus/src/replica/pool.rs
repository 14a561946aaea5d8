//! Operations that wait to be decided, oldest first.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;

use crate::{Error, MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS, MAX_OPERATION_BYTES};

const MAX_OPERATIONS: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Pool {
    /// Valid after the last decision.
    valid: VecDeque<Bytes>,
    /// Not yet checked, each with whether it came from the caller.
    unchecked: VecDeque<(Bytes, bool)>,
    all: BTreeSet<Bytes>,
    bytes: usize,
}

impl Pool {
    pub(super) fn add(&mut self, operation: Bytes, is_own: bool) -> Result<(), Error> {
        if operation.len() > MAX_OPERATION_BYTES {
            return Err(Error::TooLarge);
        }
        if self.all.contains(&operation) {
            return Ok(());
        }
        if self.all.len() >= MAX_OPERATIONS || self.bytes + operation.len() > MAX_BYTES {
            return Err(Error::Busy);
        }
        self.bytes += operation.len();
        self.all.insert(operation.clone());
        self.unchecked.push_back((operation, is_own));
        Ok(())
    }

    pub(super) fn has_unchecked(&self) -> bool {
        !self.unchecked.is_empty()
    }

    /// Checks what is new. Returns the caller's own operations that passed, and all that failed.
    pub(super) fn check(
        &mut self,
        mut is_valid: impl FnMut(&Bytes) -> bool,
    ) -> (Vec<Bytes>, Vec<Bytes>) {
        let (mut own, mut refused) = (Vec::new(), Vec::new());
        while let Some((operation, is_own)) = self.unchecked.pop_front() {
            if is_valid(&operation) {
                own.extend(is_own.then(|| operation.clone()));
                self.valid.push_back(operation);
            } else {
                self.forget(&operation);
                refused.push(operation);
            }
        }
        (own, refused)
    }

    /// Drops what was decided. The state has changed, so the rest must be checked again.
    pub(super) fn decided(&mut self, operations: &[Bytes]) {
        operations.iter().for_each(|operation| self.forget(operation));
        for operation in self.valid.drain(..).rev() {
            self.unchecked.push_front((operation, false));
        }
        self.unchecked.retain(|(operation, _)| self.all.contains(operation));
    }

    pub(super) fn oldest(&self) -> Option<&Bytes> {
        self.valid.front()
    }

    /// As many of the oldest as fit in a batch.
    pub(super) fn next_batch(&self) -> Vec<Bytes> {
        within_a_batch(self.valid.iter().cloned())
    }

    fn forget(&mut self, operation: &Bytes) {
        if self.all.remove(operation) {
            self.bytes -= operation.len();
        }
    }
}

pub(super) fn within_a_batch(operations: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
    let mut bytes = 0;
    let fits = |operation: &Bytes| {
        bytes += operation.len();
        bytes <= MAX_BATCH_BYTES
    };
    operations.into_iter().take(MAX_BATCH_OPERATIONS).take_while(fits).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_pool_refuses_until_a_decision_makes_room() {
        let mut pool = Pool::default();
        let operation = |n: usize| Bytes::from(n.to_string());
        (0..MAX_OPERATIONS).for_each(|n| pool.add(operation(n), true).unwrap());
        assert_eq!(pool.add(operation(0), true), Ok(()));
        assert_eq!(pool.add("more".into(), true), Err(Error::Busy));
        assert_eq!(pool.add(vec![0; MAX_OPERATION_BYTES + 1].into(), true), Err(Error::TooLarge));

        pool.check(|_| true);
        let batch = pool.next_batch();
        assert_eq!(batch.len(), MAX_BATCH_OPERATIONS);
        pool.decided(&batch);
        assert_eq!(pool.add("more".into(), true), Ok(()));
        assert_eq!(pool.check(|_| true), (vec!["more".into()], vec![]));
        assert_eq!(pool.oldest(), Some(&operation(MAX_BATCH_OPERATIONS)));
    }
}
