//! Remembers what each member has said at this height, to spot repeats and equivocation.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Equivocation, MemberKey, Statement, Step};

/// An equivocator can say any number of things at one step. Malachite keeps two, and one more that
/// has a polka behind it.
const STATEMENTS_PER_STEP: usize = 3;

#[derive(Default)]
pub(super) struct Witness {
    heard: BTreeMap<(MemberKey, u32, Step), Vec<Statement>>,
    convicted: BTreeSet<MemberKey>,
}

impl Witness {
    pub(super) fn has_heard(&self, statement: &Statement) -> bool {
        self.heard.get(&slot(statement)).is_some_and(|heard| heard.contains(statement))
    }

    /// Notes a statement that took effect. Returns evidence the first time its signer is caught.
    pub(super) fn hear(&mut self, statement: Statement) -> Option<Equivocation> {
        let heard = self.heard.entry(slot(&statement)).or_default();
        if heard.len() < STATEMENTS_PER_STEP && !heard.contains(&statement) {
            heard.push(statement);
        }
        let first = heard[0];
        (first.claim != statement.claim && self.convicted.insert(statement.signer))
            .then(|| Equivocation(Box::new([first, statement])))
    }
}

fn slot(statement: &Statement) -> (MemberKey, u32, Step) {
    (statement.signer, statement.claim.round, statement.claim.step)
}
