//! The holders of one segment or inline body, and what each should have of it.

use std::collections::BTreeMap;

use datacube_overlay::{Id, Member, PublicKey, Role, Span, placement};

use super::roster;
use crate::records::{BodyKey, Holding, SegmentRecord};
use crate::views::Network;

/// Each member that should hold part or all of one item, with what that member should hold.
pub type Assignments<'a> = Vec<(&'a Member, Holding)>;

/// Which of its candidate positions a shard is sent to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    /// Where the shard belongs: its first position outside the segment's home cluster.
    First,
    /// The fallback: the shard's first position outside both the home cluster and its usual keeper.
    /// The shard waits there while the usual keeper does not answer.
    Second,
}

/// A copy for each core member of the cluster that owns the position `home`.
pub fn of_copies<'a>(network: &'a Network, home: &Id) -> Assignments<'a> {
    network.cluster_of(home).view().core().map(|member| (member, Holding::WHOLE)).collect()
}

/// All holders of a segment. Without a roster, the home cluster's core holds copies and the keepers
/// hold shards. With a roster, the holders are the listed nodes that are still members and do not
/// have the role `Leaving`.
pub fn of_segment<'a>(network: &'a Network, record: &SegmentRecord) -> Assignments<'a> {
    if record.kind.has_roster() {
        let assignment =
            |(id, share)| Some((network.member(&id).filter(|it| it.role != Role::Leaving)?, share));
        return record.shares().into_iter().filter_map(assignment).collect();
    }
    [of_copies(network, &record.key), of_shards(network, record, Choice::First)].concat()
}

/// Positions in every cluster whose view is needed to place the segment's shards, or to revise its
/// roster.
pub fn places(network: &Network, record: &SegmentRecord, choice: Choice) -> Vec<Id> {
    if record.kind.has_roster() {
        return roster::places(network, record);
    }
    links(network, record, choice, record.shards()).into_iter().map(|(.., place)| place).collect()
}

/// The index, key and position of each of the first `total` shards. A shard that has no position
/// for `choice` is left out.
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

/// The holders of the shards of a segment that has no roster.
pub fn of_shards<'a>(
    network: &'a Network,
    record: &SegmentRecord,
    choice: Choice,
) -> Assignments<'a> {
    of_shards_up_to(network, record, choice, record.shards())
}

/// Like [`of_shards`], but as if the segment had `total` shards.
pub fn of_shards_up_to<'a>(
    network: &'a Network,
    record: &SegmentRecord,
    choice: Choice,
    total: u32,
) -> Assignments<'a> {
    // Each added shard is placed in a group of its own, so that adding it moves no earlier shard.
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

/// The holders of an inline body. The body is too small to erasure-code, so the home cluster's core
/// holds it whole. So do a few core members of each guardian, or a few spares in a network of one
/// cluster. They all follow the home cluster's log, and get the body from there.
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

/// What the member with the public key `key` should hold.
pub fn share(assignments: &Assignments<'_>, key: &PublicKey) -> Holding {
    let own = assignments.iter().find(|(member, _)| member.contact.key == *key);
    own.map(|(_, holding)| holding.clone()).unwrap_or_default()
}
