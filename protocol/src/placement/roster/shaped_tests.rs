//! The rosters of the `erasure` class.

use super::tests::{at, office, segments, view_of};
use super::*;
use crate::fixtures::network;
use crate::records::Kind;

const EMPTY: Load = Load { live_bytes: 0, free_bytes: None };

fn of_size(nodes: u8) -> Fleet {
    at(Level::TWO, network().assuming(&[&view_of(nodes)]))
}

fn written(fleet: &Fleet) -> impl Iterator<Item = SegmentRecord> {
    let blank = segments(Kind::Erasure { era: Default::default(), deadline: 0 }, 0).take(20);
    blank.map(|it| it.with_roster(next(fleet, &it, &Preferences::default()).unwrap()))
}

/// Revises the roster until it needs no more, and returns how many shards had to be written.
fn settle(fleet: &Fleet, record: &mut SegmentRecord) -> usize {
    let before = record.roster.clone();
    while let Some(roster) = next(fleet, record, &Preferences::default())
        .or_else(|| rebalanced(fleet, record, &|_| Some(EMPTY)))
    {
        assert!(
            is_fair(fleet, record, &roster, |_| false) && roster.revision < before.revision + 4
        );
        record.roster = roster;
    }
    assert!(record.is_well_formed() && record.roster.holders[..24].iter().all(Option::is_some));
    assert!(is_entitled(fleet, record, &|_| Some(EMPTY)) && !is_crowded(fleet, record));
    record
        .roster
        .holders
        .iter()
        .zip(before.holders)
        .filter(|(new, old)| new.is_some() && *new != old)
        .count()
}

#[test]
fn as_a_fleet_grows_and_shrinks_the_voters_accept_every_revision_and_only_newcomers_gain_shards() {
    let fleets = Vec::from_iter((1..=11).map(of_size));
    for mut record in written(&fleets[0]) {
        let gained = Vec::from_iter(fleets[1..6].iter().map(|fleet| settle(fleet, &mut record)));
        assert_eq!(gained[..2], [24, 24]);
        // A newcomer's share, and at most as many again to keep the data shards.
        assert!(
            gained[2..].iter().zip([12, 8, 6]).all(|(it, share)| (share..=2 * share).contains(it))
        );
        for fleet in fleets[6..].iter().chain(fleets.iter().rev()) {
            settle(fleet, &mut record);
        }
        assert_eq!(record.roster.holders.iter().flatten().count(), 24);
    }
}

#[test]
fn the_voters_refuse_a_shuffle_a_needless_shard_and_a_loss_of_protection() {
    let fleet = office(0..12);
    for record in written(&fleet) {
        let edits: [fn(&mut [Option<Id>]); 4] = [
            |holders| holders.swap(0, 30),
            |holders| holders[36] = holders[0],
            |holders| holders[35] = None,
            |holders| (0..6).for_each(|place| holders[30 + place] = holders[0]),
        ];
        for edit in edits {
            let mut holders = record.roster.holders.clone();
            edit(&mut holders);
            assert!(!is_fair(&fleet, &record, &record.roster.revised(holders), |_| false));
        }
    }
}

#[test]
fn a_node_is_entitled_to_more_only_while_those_before_it_are_down_or_full() {
    let fleet = of_size(24);
    let is_open = |member: &Member| member.id.0[0] < 0x60;
    let mut refused = 0;
    for record in written(&fleet) {
        let failed =
            Vec::from_iter(fleet.network.members().filter(|it| !is_open(it)).map(|it| it.id));
        let moved =
            next(&fleet, &record, &Preferences { failed: &failed, ..Preferences::default() });
        let mut record = record.with_roster(moved.unwrap());
        assert!(is_entitled(&fleet, &record, &|member| is_open(member).then_some(EMPTY)));
        refused += usize::from(!is_entitled(&fleet, &record, &|_| Some(EMPTY)));
        settle(&fleet, &mut record);
    }
    assert_eq!(refused, 20);
}

#[test]
fn a_suspected_holder_does_not_keep_a_segment_with_nodes_that_are_not_entitled_to_it() {
    let fleet = of_size(24);
    let failed = fleet.network.members().map(|it| it.id).filter(|id| id.0[0] >= 0x60);
    let failed = Vec::from_iter(failed);
    for record in written(&fleet) {
        let moved =
            next(&fleet, &record, &Preferences { failed: &failed, ..Preferences::default() });
        let mut record = record.with_roster(moved.unwrap());
        let suspect = record.roster.holders[0];
        let load = |member: &Member| (Some(member.id) != suspect).then_some(EMPTY);
        assert!(!is_entitled(&fleet, &record, &load));
        while let Some(roster) = rebalanced(&fleet, &record, &load) {
            record.roster = roster;
        }
        assert!(is_entitled(&fleet, &record, &load));
    }
}

/// Such a roster survives three nodes, but far fewer hostile ones than it would with 36 shards.
#[test]
fn no_holder_gives_way_to_a_thinned_roster() {
    let fleet = of_size(24);
    let mut protected = 0;
    for record in written(&fleet) {
        let mut holders = record.roster.holders.clone();
        holders[35] = None;
        let (own, promised) = protection(&fleet, &record, &holders);
        protected += usize::from(own == promised);
        let thinned = record.with_roster(record.roster.revised(holders));
        assert!(!is_entitled(&fleet, &thinned, &|_| Some(EMPTY)));
    }
    assert!(protected > 0);
}
