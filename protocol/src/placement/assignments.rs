//! The holders of one segment or inline body, and what each should have of it.

use std::collections::BTreeMap;

use datacube_overlay::{Id, Member, PublicKey, Role, Span, placement};

use super::roster;
use crate::records::{BodyKey, Holding, SegmentRecord};
use crate::views::Network;

/// Each member that should hold any of one item, with what.
pub type Assignments<'a> = Vec<(&'a Member, Holding)>;

/// Which of its places a shard is sent to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    /// Where it belongs: the first outside its home.
    First,
    /// The next outside that keeper too. It waits there while the keeper does not answer.
    Second,
}

/// A copy for each of the home's core.
pub fn of_copies<'a>(network: &'a Network, home: &Id) -> Assignments<'a> {
    network.cluster_of(home).view().core().map(|member| (member, Holding::WHOLE)).collect()
}

/// The copies, and the shards for the keepers. With a roster, those on it that are still members.
pub fn of_segment<'a>(network: &'a Network, record: &SegmentRecord) -> Assignments<'a> {
    if record.kind.has_roster() {
        let assignment =
            |(id, share)| Some((network.member(&id).filter(|it| it.role != Role::Leaving)?, share));
        return record.shares().into_iter().filter_map(assignment).collect();
    }
    [of_copies(network, &record.key), of_shards(network, record, Choice::First)].concat()
}

/// Positions in each cluster that has to do with its shards, or with its roster.
pub fn places(network: &Network, record: &SegmentRecord, choice: Choice) -> Vec<Id> {
    if record.kind.has_roster() {
        return roster::places(network, record);
    }
    links(network, record, choice, record.shards()).into_iter().map(|(.., place)| place).collect()
}

/// For each of the first `total` shards that has such a place, its index, its key and the place.
fn links(
    network: &Network,
    record: &SegmentRecord,
    choice: Choice,
    total: u32,
) -> Vec<(u32, Id, Id)> {
    let home = network.cluster_of(&record.key).view().span();
    let place = |(index, link)| {
        let first = placement::shard_position(link, &[home]);
        let place = match choice {
            // In a network of one cluster, its spares are the keepers.
            Choice::First => first.unwrap_or(link),
            Choice::Second => {
                placement::shard_position(link, &[home, network.cluster_of(&first?).view().span()])?
            }
        };
        Some((index, link, place))
    };
    (0..total).zip(placement::hash_chain(&record.key)).filter_map(place).collect()
}

/// Of a segment with no roster.
pub fn of_shards<'a>(
    network: &'a Network,
    record: &SegmentRecord,
    choice: Choice,
) -> Assignments<'a> {
    of_shards_up_to(network, record, choice, record.shards())
}

/// Like [`of_shards`], if the segment had `total`.
pub fn of_shards_up_to<'a>(
    network: &'a Network,
    record: &SegmentRecord,
    choice: Choice,
    total: u32,
) -> Assignments<'a> {
    // A shard that was added is placed by itself, so that it moves none that was there before.
    let mut groups: BTreeMap<(Span, u32), (Vec<u32>, Vec<Id>)> = BTreeMap::new();
    for (index, link, place) in links(network, record, choice, total) {
        let group = (
            network.cluster_of(&place).view().span(),
            if index < record.first_shards() { 0 } else { index },
        );
        let (indices, links) = groups.entry(group).or_default();
        indices.push(index);
        links.push(link);
    }
    let mut assignments: BTreeMap<Id, (&Member, Holding)> = BTreeMap::new();
    for ((span, _), (indices, links)) in groups {
        let keeper = network.cluster_of(&span.first()).view();
        let holders = placement::shard_holders(
            keeper,
            network.settings(),
            &record.key,
            &links,
            record.sufficient(),
        );
        for (index, holder) in indices
            .into_iter()
            .zip(holders)
            .flat_map(|(index, all)| all.into_iter().map(move |m| (index, m)))
        {
            let (_, due) = assignments.entry(holder.id).or_insert((holder, Holding::default()));
            due.shards.extend((due.shards.len() < record.sufficient() as usize).then_some(index));
        }
    }
    assignments.into_values().collect()
}

/// An inline body is too small to code, so the home's core has it whole, and so do a few members of
/// each guardian's. They follow the home's log, and find it there.
pub fn of_body<'a>(network: &'a Network, key: &BodyKey) -> Assignments<'a> {
    let home = network.cluster_of(&key.position()).view();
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
pub fn share(assignments: &Assignments<'_>, key: &PublicKey) -> Holding {
    let own = assignments.iter().find(|(member, _)| member.contact.key == *key);
    own.map(|(_, holding)| holding.clone()).unwrap_or_default()
}
