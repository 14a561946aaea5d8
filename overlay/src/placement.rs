//! Which members hold what. Anyone with the view works it out alike, so it is never stored.

use crate::{Id, Member, Settings, View};

/// The keys of a segment's shards: shard `i` is at the `i + 1`th hash of the segment's key.
pub fn hash_chain(segment: &Id) -> impl Iterator<Item = Id> + use<> {
    std::iter::successors(Some(*segment), |link| Some(Id::of(&link.0))).skip(1)
}

/// `members` in an order that `key` decides, and that a member coming or going does not disturb.
pub fn ranked<'a>(members: impl IntoIterator<Item = &'a Member>, key: &Id) -> Vec<&'a Member> {
    let mut members = Vec::from_iter(members);
    members.sort_by_cached_key(|member| *blake3::keyed_hash(&key.0, &member.id.0).as_bytes());
    members
}

/// The spares that hold the small thing at `key`, beside the core.
pub fn spare_holders<'a>(view: &'a View, settings: &Settings, key: &Id) -> Vec<&'a Member> {
    let mut holders = ranked(view.spares(), key);
    holders.truncate(settings.holders_per_shard.into());
    holders
}

/// For each of a segment's `shards`, the spares that hold it. The first `sufficient` decode.
///
/// Each shard goes to the spares that rank first for its key, passing over those that have their
/// even share. So few shards move when the members change. The core has the segment whole and gets
/// none, and no spare gets more than `sufficient`; with few spares, some shards go short instead.
pub fn shard_holders<'a>(
    view: &'a View,
    settings: &Settings,
    segment: &Id,
    shards: u32,
    sufficient: u32,
) -> Vec<Vec<&'a Member>> {
    let spares: Vec<&Member> = view.spares().collect();
    let copies = spares.len().min(settings.holders_per_shard.into());
    let share = (shards as usize * copies).div_ceil(spares.len().max(1));
    let preferences: Vec<Vec<&Member>> =
        hash_chain(segment).take(shards as usize).map(|key| ranked(view.spares(), &key)).collect();

    let mut loads = vec![0; spares.len()];
    let place = |member: &Member| spares.partition_point(|spare| spare.id < member.id);
    let mut holders = vec![Vec::new(); shards as usize];
    // Every shard gets one holder before any gets two, since a new shard adds more than a twin.
    for _ in 0..copies {
        for (holders, preference) in holders.iter_mut().zip(&preferences) {
            let open = preference.iter().copied().filter(|member| {
                loads[place(member)] < sufficient as usize && !holders.contains(member)
            });
            // Near the end, the only spares under their share may have this shard already.
            let chosen = open.min_by_key(|member| (loads[place(member)] + 1).saturating_sub(share));
            if let Some(member) = chosen {
                loads[place(member)] += 1;
                holders.push(member);
            }
        }
    }
    holders
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::Role;
    use crate::view::tests::view_of;

    fn slots(view: &View, seed: u8) -> BTreeSet<(usize, Id)> {
        let holders = shard_holders(view, &Settings::default(), &Id::of(&[seed]), 24, 17);
        assert!(holders.iter().flatten().all(|member| member.role == Role::Spare));
        let slots = holders.iter().enumerate().flat_map(|(i, h)| h.iter().map(move |m| (i, m.id)));
        slots.collect()
    }

    #[test]
    fn shards_spread_evenly_and_no_spare_has_more_than_decode() {
        for (spares, expected_slots) in [(0, 0), (1, 17), (2, 34), (3, 48), (4, 48), (9, 48)] {
            let view = view_of(4 + spares);
            for seed in 0..50 {
                let slots = slots(&view, seed);
                assert_eq!(slots.len(), expected_slots, "{spares} spares");
                let shards: BTreeSet<usize> = slots.iter().map(|(shard, _)| *shard).collect();
                assert!(shards.into_iter().eq(0..expected_slots.min(24)));
                for spare in view.spares() {
                    let load = slots.iter().filter(|(_, id)| *id == spare.id).count();
                    assert!(load <= 17 && load <= 48usize.div_ceil(spares.into()) + 2);
                }
            }
        }
    }

    #[test]
    fn a_new_spare_moves_little_more_than_its_own_share() {
        let (before, after) = (view_of(10), view_of(11));
        let moved: usize =
            (0..100).map(|s| slots(&after, s).difference(&slots(&before, s)).count()).sum();
        let least = 100 * 48 / 7;
        assert!(moved < least * 3 / 2, "{moved} moved where {least} must");
    }

    #[test]
    fn golden_vectors_pin_the_chain_and_the_holders() {
        let chain: Vec<Id> = hash_chain(&Id([0; 32])).take(2).collect();
        assert_eq!(chain, [Id::of(&[0; 32]), Id::of(&Id::of(&[0; 32]).0)]);
        let slots = format!("{:?}", slots(&view_of(8), 0));
        assert_eq!(format!("{:.16}", Id::of(slots.as_bytes())), "88545a8a0895a41d");
    }
}
