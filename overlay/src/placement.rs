//! Which members hold what. Anyone with the view works it out alike, so it is never stored.

use crate::{Id, Member, Role, Settings, Span, View};

/// A home that covers all but a sliver of the space would otherwise be probed for ever.
const MAX_PROBES: u32 = 4096;

/// The keys of a segment's shards: shard `i` is at the `i + 1`th hash of the segment's key.
pub fn hash_chain(segment: &Id) -> impl Iterator<Item = Id> + use<> {
    std::iter::successors(Some(*segment), |link| Some(Id::of(&link.0))).skip(1)
}

/// The places for the shard whose key is `link`, best first: the key itself, and then its hash
/// with each attempt number. No shard's places depend on another's.
pub fn probes(link: Id) -> impl Iterator<Item = Id> {
    let probe = move |attempt: u32| Id(blake3::keyed_hash(&link.0, &attempt.to_le_bytes()).into());
    std::iter::once(link).chain((1..MAX_PROBES).map(probe))
}

/// The first place for the shard at `link` that is in none of `avoided`, if there is one.
pub fn shard_position(link: Id, avoided: &[Span]) -> Option<Id> {
    let mut sorted = avoided.to_vec();
    sorted.sort();
    if sorted.into_iter().map(Some).reduce(|a, b| a?.join(&b?)) == Some(Some(Span::WHOLE)) {
        return None;
    }
    probes(link).find(|place| !avoided.iter().any(|span| span.contains(place)))
}

/// `members` in an order that `key` decides, and that a member coming or going does not disturb.
pub fn ranked<'a>(members: impl IntoIterator<Item = &'a Member>, key: &Id) -> Vec<&'a Member> {
    let mut members = Vec::from_iter(members);
    members.sort_by_cached_key(|member| *blake3::keyed_hash(&key.0, &member.id.0).as_bytes());
    members
}

/// The members of `keeper` that take shards. While it lacks spares its core helps, unless it is
/// the segment's home as well, for that core has the segment whole.
pub fn shard_takers<'a>(keeper: &'a View, settings: &Settings, segment: &Id) -> Vec<&'a Member> {
    let core_helps = keeper.spares().count() < settings.holders_per_shard.into()
        && !keeper.span().contains(segment);
    let takes =
        |member: &&Member| member.role == Role::Spare || (core_helps && member.role == Role::Core);
    keeper.members().iter().filter(takes).collect()
}

/// For each of the shards of one segment that a cluster keeps, by its key in `links`, which of
/// `takers` hold it.
///
/// Each shard goes to those that rank first for its key, passing over those that have their even
/// share. So few shards move when the members change. None gets more than `sufficient`, which is
/// as many as decode; with few takers, some shards go short instead.
pub fn shard_holders<'a>(
    takers: &[&'a Member],
    settings: &Settings,
    links: &[Id],
    sufficient: u32,
) -> Vec<Vec<&'a Member>> {
    let copies = takers.len().min(settings.holders_per_shard.into());
    let share = (links.len() * copies).div_ceil(takers.len().max(1));
    let preferences: Vec<Vec<&Member>> =
        links.iter().map(|key| ranked(takers.iter().copied(), key)).collect();

    let mut loads = vec![0; takers.len()];
    let place = |member: &Member| takers.partition_point(|taker| taker.id < member.id);
    let mut holders = vec![Vec::new(); links.len()];
    // Every shard gets one holder before any gets two, since a new shard adds more than a twin.
    for _ in 0..copies {
        for (holders, preference) in holders.iter_mut().zip(&preferences) {
            let open = preference.iter().copied().filter(|member| {
                loads[place(member)] < sufficient as usize && !holders.contains(member)
            });
            // Near the end, the only takers under their share may have this shard already.
            let chosen = open.min_by_key(|member| (loads[place(member)] + 1).saturating_sub(share));
            if let Some(member) = chosen {
                loads[place(member)] += 1;
                holders.push(member);
            }
        }
    }
    // If the only taker with room has the shard already, it takes over another from one that is
    // full.
    for short in 0..holders.len() {
        let trade = |holders: &[Vec<&'a Member>]| {
            let roomy = *takers.iter().find(|taker| loads[place(taker)] < sufficient as usize)?;
            let mut others =
                holders.iter().enumerate().filter(|(_, others)| !others.contains(&roomy));
            others.find_map(|(other, others)| {
                Some((roomy, other, others.iter().position(|m| !holders[short].contains(m))?))
            })
        };
        if holders[short].len() < copies
            && let Some((roomy, other, at)) = trade(&holders)
        {
            loads[place(roomy)] += 1;
            let full = std::mem::replace(&mut holders[other][at], roomy);
            holders[short].push(full);
        }
    }
    holders
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::change::tests::{halves, key, view_of};

    fn slots(view: &View, seed: u8) -> BTreeSet<(usize, Id)> {
        let (segment, settings) = (Id::of(&[seed]), Settings::default());
        let links = Vec::from_iter(hash_chain(&segment).take(24));
        let holders =
            shard_holders(&shard_takers(view, &settings, &segment), &settings, &links, 17);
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
    fn a_shard_probes_past_its_home_and_only_a_keeper_short_of_spares_uses_its_core() {
        let [left, right] = halves();
        for link in hash_chain(&Id([0; 32])).take(50) {
            let place = shard_position(link, &[left.span()]).unwrap();
            assert!(
                right.span().contains(&place) && (place == link) == right.span().contains(&link)
            );
            assert_eq!(shard_position(link, &[right.span(), left.span()]), None);
        }
        let takers = |view: &View, segment| {
            shard_takers(view, &Settings::default(), &Id([segment; 32])).len()
        };
        let short = right.leaving(&key(11)).unwrap();
        assert_eq!([takers(&right, 0), takers(&short, 0), takers(&short, 0xff)], [2, 5, 1]);
    }

    #[test]
    fn golden_vectors_pin_the_chain_and_the_holders() {
        let chain: Vec<Id> = hash_chain(&Id([0; 32])).take(2).collect();
        assert_eq!(chain, [Id::of(&[0; 32]), Id::of(&Id::of(&[0; 32]).0)]);
        let slots = format!("{:?} {:?}", slots(&view_of(8), 0), probes(chain[0]).nth(1));
        assert_eq!(format!("{:.16}", Id::of(slots.as_bytes())), "7491abd2f8d109ae");
    }
}
