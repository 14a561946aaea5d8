//! Which clusters a node keeps track of, and whom to ask about the rest.
//!
//! A node's routing table has an entry for each bit of its label: the cluster that owns the node's
//! own id with that bit flipped. A hop through it gets one more bit of the target right, so a
//! lookup takes no more hops than the target's label has bits.

use crate::{Id, Label, Member, Span};

/// The positions whose owning clusters make up the routing table of the node at `id`. `span` is
/// that of the node's own cluster.
pub fn table(id: &Id, span: &Span) -> Vec<Id> {
    let bits = span.labels().iter().find(|label| label.contains(id)).map_or(0, Label::bits);
    (0..bits).map(|bit| flipped(id, bit)).collect()
}

/// The entry in the table of the node at `id` through which it would reach `target`.
pub fn next_hop(id: &Id, target: &Id) -> Id {
    flipped(id, (id.prefix() ^ target.prefix()).leading_zeros().min(63) as u8)
}

/// `members`, starting with those whose ids share the most with `target`.
pub fn nearest<'a>(members: impl IntoIterator<Item = &'a Member>, target: &Id) -> Vec<&'a Member> {
    let mut members = Vec::from_iter(members);
    members.sort_by_key(|member| member.id.prefix() ^ target.prefix());
    members
}

fn flipped(id: &Id, bit: u8) -> Id {
    Id::with_prefix(id.prefix() ^ 1 << (63 - bit), 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hop_is_in_the_table_and_gets_one_more_bit_right() {
        let target = Id::of(b"target");
        for start in 0..=255 {
            let (mut at, mut hops) = (Id::of(&[start]), 0);
            while Label::of(&at, 7) != Label::of(&target, 7) {
                let table = table(&at, &Label::of(&at, 7).span());
                at = next_hop(&at, &target);
                hops += 1;
                assert!(table.len() == 7 && table.contains(&at) && hops <= 7);
            }
        }
        assert_eq!(table(&target, &Span::WHOLE), []);
    }
}
