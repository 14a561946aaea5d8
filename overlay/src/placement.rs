//! Which members hold what. Anyone with the view works it out alike, so it is never stored.

use crate::{Id, Member, Settings, Span, View};

/// Bounds the probing, which a home cluster covering nearly all ids would otherwise make endless.
const MAX_PROBES: u32 = 4096;
/// How far a load may exceed an even split. With no slack, the survivors would trade shards
/// whenever a spare is lost.
const SLACK_SHARDS: usize = 2;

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
    members.sort_by_cached_key(|member| weight(key, &member.id));
    members
}

fn weight(key: &Id, member: &Id) -> [u8; 32] {
    blake3::keyed_hash(&key.0, &member.0).into()
}

/// The members that hold each shard of `segment` that the cluster `keeper` keeps. `links` has the
/// shards' keys. No member gets more than `sufficient` shards, which is enough to rebuild the
/// segment. With few spares, some shards get fewer holders instead.
pub fn shard_holders<'a>(
    keeper: &'a View,
    settings: &Settings,
    segment: &Id,
    links: &[Id],
    sufficient: u32,
) -> Vec<Vec<&'a Member>> {
    let (spares, twins) = (Vec::from_iter(keeper.spares()), settings.holders_per_shard.into());
    // The core of the segment's home cluster has whole copies, so shards there would add nothing.
    if spares.len() > twins || keeper.span().contains(segment) {
        spread(&spares, twins, links, sufficient)
    } else {
        fill(keeper, twins, links, sufficient)
    }
}

/// Each spare takes all that it may, and the core shares out what the missing spares would have.
/// So when a spare goes, the other keeps what it has.
fn fill<'a>(keeper: &'a View, twins: usize, links: &[Id], sufficient: u32) -> Vec<Vec<&'a Member>> {
    let mut holders: Vec<Vec<&Member>> = vec![Vec::new(); links.len()];
    for spare in keeper.spares().map(Some).chain(std::iter::repeat(None)).take(twins) {
        let seed = spare.map_or(keeper.span().first(), |spare| spare.id);
        let mut shards = Vec::from_iter(0..links.len());
        shards.sort_by_cached_key(|&at| (holders[at].len(), weight(&links[at], &seed)));
        for at in shards.into_iter().take(sufficient as usize) {
            let helper = || {
                let load =
                    |member: &&Member| holders.iter().filter(|all| all.contains(member)).count();
                let core = ranked(keeper.core(), &links[at]).into_iter();
                core.filter(|m| !holders[at].contains(m)).find(|m| load(m) < sufficient as usize)
            };
            let holder = spare.or_else(helper);
            holders[at].extend(holder);
        }
    }
    holders
}

/// Assigns shards by rendezvous hashing with bounded loads, so that few shards move when the
/// members change.
fn spread<'a>(
    takers: &[&'a Member],
    twins: usize,
    links: &[Id],
    sufficient: u32,
) -> Vec<Vec<&'a Member>> {
    let copies = takers.len().min(twins);
    let share = (links.len() * copies).div_ceil(takers.len().max(1)) + SLACK_SHARDS;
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
    // A shard can lack a holder because the only member with room has it already. That member then
    // takes over a different shard from a full member, which makes room there for this one.
    for shard in 0..holders.len() {
        let trade = |holders: &[Vec<&'a Member>]| {
            let roomy = *takers.iter().find(|taker| loads[place(taker)] < sufficient as usize)?;
            let mut others =
                holders.iter().enumerate().filter(|(_, others)| !others.contains(&roomy));
            others.find_map(|(other, others)| {
                Some((roomy, other, others.iter().position(|m| !holders[shard].contains(m))?))
            })
        };
        if holders[shard].len() < copies
            && let Some((roomy, other, at)) = trade(&holders)
        {
            loads[place(roomy)] += 1;
            let full = std::mem::replace(&mut holders[other][at], roomy);
            holders[shard].push(full);
        }
    }
    holders
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::change::tests::{halves, key, view_of, with};

    fn slots(view: &View, seed: u8) -> BTreeSet<(usize, Id)> {
        let mut segment = Id::of(&[seed]);
        segment.0[0] = 0;
        let links = Vec::from_iter(hash_chain(&segment).take(24));
        let holders = shard_holders(view, &Settings::default(), &segment, &links, 17);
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
    fn a_spare_that_comes_or_goes_moves_little_more_than_its_own_share() {
        let right = |spares: u8| with(halves()[1].clone(), (2..spares).map(|n| 9 + 2 * n));
        for view in [7, 8, 9, 12].map(view_of).into_iter().chain([2, 3, 4, 6].map(right)) {
            let (mut held, mut moved) = (0, 0);
            for (seed, spare) in (0..200).zip(view.spares().cycle()) {
                let (before, after) =
                    (slots(&view, seed), slots(&view.leaving(&spare.contact.key).unwrap(), seed));
                held += before.iter().filter(|(_, id)| *id == spare.id).count();
                moved += after.difference(&before).count();
            }
            assert!(
                moved * 100 <= held * 115,
                "{moved} moved for {held}, of {} spares",
                view.spares().count()
            );
        }
    }

    #[test]
    fn a_shard_probes_past_its_home_and_only_a_keeper_with_too_few_spares_uses_its_core() {
        let [left, right] = halves();
        for link in hash_chain(&Id([0; 32])).take(50) {
            let place = shard_position(link, &[left.span()]).unwrap();
            assert!(
                right.span().contains(&place) && (place == link) == right.span().contains(&link)
            );
            assert_eq!(shard_position(link, &[right.span(), left.span()]), None);
        }
        let helpers = |view: &View| {
            slots(view, 0)
                .iter()
                .filter(|(_, id)| view.core().any(|member| member.id == *id))
                .count()
        };
        let [small_home, small] =
            [left.leaving(&key(10)), right.leaving(&key(11))].map(Result::unwrap);
        assert_eq!([helpers(&right), helpers(&small), helpers(&small_home)], [0, 17, 0]);
    }

    #[test]
    fn golden_vectors_pin_the_chain_and_the_holders() {
        let chain: Vec<Id> = hash_chain(&Id([0; 32])).take(2).collect();
        assert_eq!(chain, [Id::of(&[0; 32]), Id::of(&Id::of(&[0; 32]).0)]);
        let slots = format!("{:?} {:?}", slots(&view_of(8), 0), probes(chain[0]).nth(1));
        assert_eq!(format!("{:.16}", Id::of(slots.as_bytes())), "34df3f5eb4be3310");
    }
}
