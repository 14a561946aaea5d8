//! Who should hold what in a network. Writing, upkeep and `stat` all go by this one account.

use std::collections::BTreeMap;

use datacube_overlay::{Id, Member, PublicKey, Span, placement};

use crate::network::Network;
use crate::records::{BodyKey, Holding, SegmentRecord};

/// Each member that should hold any of one item, with what.
pub(crate) type Duties<'a> = Vec<(&'a Member, Holding)>;

/// Which of its places a shard is sent to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Choice {
    /// Where it belongs: the first outside its home.
    First,
    /// The next outside that keeper too. It waits there while the keeper does not answer.
    Second,
}

/// A copy for each of the home's core.
pub(crate) fn of_copies<'a>(network: &'a Network, home: &Id) -> Duties<'a> {
    network.owner(home).view().core().map(|member| (member, Holding::WHOLE)).collect()
}

/// The copies, and the shards for the keepers.
pub(crate) fn of_segment<'a>(network: &'a Network, record: &SegmentRecord) -> Duties<'a> {
    [of_copies(network, &record.key), of_shards(network, record, Choice::First)].concat()
}

/// For each shard that has such a place, its index, its key and the place.
pub(crate) fn places(
    network: &Network,
    record: &SegmentRecord,
    choice: Choice,
) -> Vec<(u32, Id, Id)> {
    let home = network.owner(&record.key).view().span();
    let place = |(index, link)| {
        let first = placement::shard_position(link, &[home]);
        let place = match choice {
            // In a network of one cluster, its spares are the keepers.
            Choice::First => first.unwrap_or(link),
            Choice::Second => {
                placement::shard_position(link, &[home, network.owner(&first?).view().span()])?
            }
        };
        Some((index, link, place))
    };
    (0..record.shards()).zip(placement::hash_chain(&record.key)).filter_map(place).collect()
}

pub(crate) fn of_shards<'a>(
    network: &'a Network,
    record: &SegmentRecord,
    choice: Choice,
) -> Duties<'a> {
    let mut keepers: BTreeMap<Span, (Vec<u32>, Vec<Id>)> = BTreeMap::new();
    for (index, link, place) in places(network, record, choice) {
        let (indices, links) = keepers.entry(network.owner(&place).view().span()).or_default();
        indices.push(index);
        links.push(link);
    }
    let (settings, mut duties) = (network.settings(), Vec::new());
    for (span, (indices, links)) in keepers {
        let takers =
            placement::shard_takers(network.owner(&span.first()).view(), settings, &record.key);
        let holders = placement::shard_holders(&takers, settings, &links, record.sufficient());
        for taker in takers {
            let held = indices.iter().zip(&holders).filter(|(_, holders)| holders.contains(&taker));
            let shards = Vec::from_iter(held.map(|(index, _)| *index));
            duties.extend(
                (!shards.is_empty()).then_some((taker, Holding { is_whole: false, shards })),
            );
        }
    }
    duties
}

/// An inline body is too small to code, so the home's core has it whole, and so do a few members of
/// each guardian's. They follow the home's log, and find it there.
pub(crate) fn of_body<'a>(network: &'a Network, key: &BodyKey) -> Duties<'a> {
    let home = network.owner(&key.position()).view();
    let groups = match &network.guardians(home.span())[..] {
        [] => vec![placement::ranked(home.spares(), &key.seed())],
        guardians => {
            guardians.iter().map(|c| placement::ranked(c.view().core(), &key.seed())).collect()
        }
    };
    let few = usize::from(network.settings().holders_per_shard);
    let others = groups.into_iter().flat_map(|group| group.into_iter().take(few));
    home.core().chain(others).map(|member| (member, Holding::WHOLE)).collect()
}

/// What falls to the member with `key`.
pub(crate) fn share(duties: &Duties<'_>, key: &PublicKey) -> Holding {
    let own = duties.iter().find(|(member, _)| member.contact.key == *key);
    own.map(|(_, holding)| holding.clone()).unwrap_or_default()
}
