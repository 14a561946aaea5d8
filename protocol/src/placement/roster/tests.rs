use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_overlay::{Change, Contact, Label, Labels, NodeLabel, PublicKey, Settings, View};

use super::*;
use crate::fixtures::{ADMISSION, identity, network, signed};
use crate::placement::{Site, Traits};
use crate::records::{DiskSize, Kind, ObjectId, Recipe, Upload, Weight};

const LEVELS: [Level; 2] = [Level::ONE, Level::TWO];
const KINDS: [(Kind, u32); 3] =
    [(Kind::Replicated { copies: 3 }, 0), (Kind::Archive { needed: 6 }, 12), (Kind::Lean, 24)];

pub(super) fn view_of(nodes: u8) -> View {
    (1..nodes).fold(network().genesis().first_view(), |view, node| {
        let key = identity(node).public_key();
        let address = "a:1".parse().unwrap();
        let view = view.admit(Id([node.reverse_bits(); 32]), Contact { key, address }, 0);
        view.unwrap().ready(&key, &Settings::default()).unwrap()
    })
}

pub(super) fn at(level: Level, network: Network) -> Fleet {
    Fleet { network, traits: Arc::default(), level, plans: Arc::default() }
}

fn listed(level: Level, kind: Kind, shards: u32) -> (Fleet, SegmentRecord) {
    let upload = Upload {
        bucket: Id([0; 32]),
        object: ObjectId([0; 16]),
        owner: PublicKey([1; 32]),
        part: 0,
    };
    let network = at(level, network().assuming(&[&view_of(8)]));
    let (record, _) = SegmentRecord::new(&[7; 10_000], Recipe { kind, shards }, upload);
    assert!(has_vacancy(&network, &record, &Preferences::default()));
    let first = next(&network, &record, &Preferences::default()).unwrap();
    assert!(is_fair(&network, &record, &first, |_| false));
    (network, record.with_roster(first))
}

fn split(whole: &View) -> Network {
    let half = |byte| {
        let span = Label::of(&Id([byte; 32]), 1).span();
        let first = whole.members().iter().find(|member| span.contains(&member.id));
        (span, vec![first.unwrap().contact.key])
    };
    let halves = whole.apply(&Change::Split([half(0), half(255)])).unwrap();
    network().assuming(&[&halves[0], &halves[1]])
}

#[test]
fn evening_out_the_clusters_does_not_let_one_node_gather_shards() {
    let network = at(Level::ONE, split(&view_of(20)));
    let [left, right] = [0, 255].map(|byte| {
        let members = network.network.cluster_of(&Id([byte; 32])).view().members();
        Vec::from_iter(members.iter().map(|member| Some(member.id)))
    });
    let mut record = listed(Level::ONE, Kind::Archive { needed: 5 }, 12).1;
    record.roster = Roster { holders: [&left[..9], &right[..3]].concat(), ..Roster::default() };
    let is_taken = |right: &[Option<Id>]| {
        let next = record.roster.revised([&left[..6], &right[3..6], &right[..3]].concat());
        is_fair(&network, &record, &next, |_| false)
    };
    assert!(is_taken(&right));
    assert!(!is_taken(&[&right[..3], &[right[0]; 3]].concat()));
}

#[test]
fn the_voters_accept_every_roster_that_evens_out_another() {
    let whole = view_of(13);
    let network = at(Level::ONE, split(&whole));
    let mut record = listed(Level::ONE, Kind::Archive { needed: 5 }, 14).1;
    let mut revisions = 0;
    for seed in 0..=255 {
        let holder = |roll: &u8| Some(whole.members()[usize::from(*roll) % 13].id);
        let holders = Id::of(&[seed]).0[..14].iter().map(holder).collect();
        record.roster = Roster { holders, ..Roster::default() };
        while let Some(next) = next(&network, &record, &Preferences::default()) {
            assert!(is_fair(&network, &record, &next, |_| false), "{seed}");
            (record.roster, revisions) = (next, revisions + 1);
        }
    }
    assert!(revisions > 256, "no roster needed a second revision");
}

#[test]
fn no_holder_can_have_the_others_removed() {
    let kinds = [(Kind::Replicated { copies: 3 }, 0), (Kind::Lean, 24)];
    for (level, (kind, shards)) in LEVELS.into_iter().flat_map(|level| kinds.map(|it| (level, it)))
    {
        let (network, record) = listed(level, kind, shards);
        assert!(!has_vacancy(&network, &record, &Preferences::default()));
        for holder in &record.roster.holders {
            let mut alone = vec![None; record.roster.holders.len()];
            alone[0] = *holder;
            let alone = record.roster.revised(alone);
            assert!(!is_fair(&network, &record, &alone, |_| true));
            assert!(has_vacancy(&network, &record.with_roster(alone), &Preferences::default()));
        }
    }
}

#[test]
fn a_copy_moves_to_a_holder_of_shards_only_if_it_was_lost() {
    for level in LEVELS {
        let (network, record) = listed(level, Kind::Lean, 24);
        let failed = [record.roster.holders[0].unwrap()];
        let moved =
            next(&network, &record, &Preferences { failed: &failed, ..Preferences::default() })
                .unwrap();
        assert!(is_fair(&network, &record, &moved, |place| place == 0));
        assert!(!is_fair(&network, &record, &moved, |_| false));
    }
}

/// Twelve nodes in two clusters and four sites, with unequal disks. Their labels and weights are
/// learned in the `order` given.
pub(super) fn office(order: impl Iterator<Item = u8>) -> Fleet {
    let mut traits = Traits::default();
    for node in order {
        let id = Id([node.reverse_bits(); 32]);
        let labels = Labels::new(None, (node / 2 % 4).to_string().parse().ok());
        traits.labels.insert(id, signed(ADMISSION, NodeLabel::first(id, labels)));
        let disk = DiskSize {
            capacity_bytes: Some(1000 + 100 * u64::from(node)),
            is_short_of_room: false,
        };
        traits.weights.insert(id, signed(node, Weight { node: id, number: 1, disk }));
    }
    Fleet { traits: Arc::new(traits), ..at(Level::TWO, split(&view_of(12))) }
}

pub(super) fn segments(kind: Kind, shards: u32) -> impl Iterator<Item = SegmentRecord> {
    let (_, mut record) = listed(Level::TWO, kind, shards);
    record.roster =
        Roster { holders: vec![None; record.roster.holders.len()], ..Roster::default() };
    (0..100).map(move |seed| {
        record.key = Id::of(&[seed]);
        record.clone()
    })
}

fn outlives_every_site(fleet: &Fleet, record: &SegmentRecord) -> bool {
    let shares = record.shares();
    let sites = BTreeSet::<Site>::from_iter(shares.keys().map(|id| fleet.traits.site(id)));
    sites.iter().all(|lost| {
        let left = Vec::from_iter(shares.iter().filter(|(id, _)| fleet.traits.site(id) != *lost));
        let shards: usize = left.iter().map(|(_, share)| share.shards.len()).sum();
        let needed = if record.kind == Kind::Lean { LEAN_SHARDS_LEFT } else { 6 };
        left.iter().any(|(_, share)| share.is_whole) || shards >= needed as usize
    })
}

#[test]
fn parties_with_the_same_fleet_choose_the_same_roster_and_it_outlives_any_site() {
    let [one, other] = [office(0..12), office((0..12).rev())];
    for record in KINDS.into_iter().flat_map(|(kind, shards)| segments(kind, shards)) {
        let roster = next(&one, &record, &Preferences::default()).unwrap();
        assert_eq!(next(&other, &record, &Preferences::default()).as_ref(), Some(&roster));
        let record = record.with_roster(roster);
        assert!(record.is_well_formed() && outlives_every_site(&one, &record));
        assert!(
            next(&one, &record, &Preferences::default()).is_none() && !may_rebalance(&one, &record)
        );
    }
}

#[test]
fn the_voters_accept_every_revision_that_takes_a_roster_out_of_one_site() {
    let fleet = office(0..12);
    let first = |member: &Member| fleet.traits.site_name(&member.id).unwrap().as_str() == "0";
    let load = |member: &Member| {
        Some(Load { live_bytes: u64::from(first(member)) << 30, free_bytes: None })
    };
    for record in KINDS.into_iter().flat_map(|(kind, shards)| segments(kind, shards)) {
        let gathered =
            next(&fleet, &record, &Preferences { is_open: &first, ..Preferences::default() });
        let mut record = record.with_roster(gathered.unwrap());
        assert!(exceeds_caps(&fleet, &record) && !outlives_every_site(&fleet, &record));
        while let Some(roster) = next(&fleet, &record, &Preferences::default())
            .or_else(|| rebalanced(&fleet, &record, &load))
        {
            assert!(is_fair(&fleet, &record, &roster, |_| false) && roster.revision < 10);
            record.roster = roster;
        }
        assert!(
            record.is_well_formed()
                && outlives_every_site(&fleet, &record)
                && !is_crowded(&fleet, &record)
        );
    }
}

#[test]
fn a_lone_copy_goes_to_the_small_site_if_that_could_not_hold_enough_shards() {
    let unlabelled = at(Level::TWO, network().assuming(&[&view_of(4)]));
    let mut traits = Traits::default();
    for (number, member) in unlabelled.network.members().enumerate() {
        let labels = Labels::new(None, (number / 3).to_string().parse().ok());
        traits.labels.insert(member.id, signed(ADMISSION, NodeLabel::first(member.id, labels)));
    }
    let fleet = Fleet { traits: Arc::new(traits), ..unlabelled.clone() };
    for (record, first) in segments(Kind::Lean, 24).zip([&fleet, &unlabelled].iter().cycle()) {
        let mut record = record.with_roster(next(first, &record, &Preferences::default()).unwrap());
        while let Some(roster) = next(&fleet, &record, &Preferences::default()) {
            assert!(is_crowded(&fleet, &record));
            assert!(is_fair(&fleet, &record, &roster, |_| false) && roster.revision < 5);
            record.roster = roster;
        }
        assert!(!is_crowded(&fleet, &record));
        assert!(record.is_well_formed() && outlives_every_site(&fleet, &record));
    }
}

#[test]
fn a_healthy_holder_loses_its_place_only_to_a_node_that_ranks_among_the_best() {
    let fleet = office(0..12);
    for record in segments(Kind::Replicated { copies: 3 }, 0) {
        let record = record.with_roster(next(&fleet, &record, &Preferences::default()).unwrap());
        let mut shuffled = record.roster.holders.clone();
        shuffled.rotate_left(1);
        let others = fleet.network.members().filter(|it| !shuffled.contains(&Some(it.id)));
        let taken = others.map(|it| [&[Some(it.id)], &record.roster.holders[1..]].concat());
        for holders in taken.chain([shuffled.clone()]) {
            assert!(!is_fair(&fleet, &record, &record.roster.revised(holders), |_| false));
        }
    }
}

#[test]
fn a_failed_holder_keeps_its_place_if_the_only_open_node_is_needed_for_an_empty_one() {
    let (fleet, mut record) = listed(Level::TWO, Kind::Replicated { copies: 3 }, 0);
    let [failed, _, open] = record.roster.holders[..] else { panic!("there are three places") };
    record.roster.holders[2] = None;
    let is_open = |member: &Member| Some(member.id) == open;
    let preferences =
        Preferences { is_open: &is_open, failed: failed.as_slice(), ..Preferences::default() };
    let holders = next(&fleet, &record, &preferences).unwrap().holders;
    assert_eq!([holders[0], holders[2]], [failed, open]);
}

#[test]
fn no_data_is_dropped_while_too_much_of_what_is_really_held_is_in_one_other_site() {
    let fleet = office(0..12);
    let [hostile, honest] = [0u8, 2].map(|node| Id([node.reverse_bits(); 32]));
    let is_hostile = |id: &Id| fleet.traits.site(id) == fleet.traits.site(&hostile);
    for record in KINDS[..2].iter().flat_map(|(kind, shards)| segments(*kind, *shards)) {
        let record = record.with_roster(next(&fleet, &record, &Preferences::default()).unwrap());
        let holders = &record.roster.holders;
        assert!(survives_other_sites(&fleet, &record, holders, &honest));
        let fetched = Vec::from_iter(holders.iter().map(|holder| holder.filter(is_hostile)));
        if fetched.iter().any(Option::is_some) {
            assert!(!survives_other_sites(&fleet, &record, &fetched, &honest));
            assert!(survives_other_sites(&fleet, &record, &fetched, &hostile));
        }
    }
}

#[test]
fn a_segment_is_as_safe_as_listed_while_a_former_holder_in_another_site_and_cluster_has_its_copy() {
    let fleet = office(0..12);
    let record = segments(Kind::Replicated { copies: 2 }, 0).next().unwrap();
    let record = record.with_roster(next(&fleet, &record, &Preferences::default()).unwrap());
    let kept = record.roster.holders[0].unwrap();
    let is_as_safe = |holders: &[Id]| {
        let holdings = holders.iter().map(|id| (*id, Holding::WHOLE)).collect();
        is_as_safe_as_listed(&fleet, &record, &holdings)
    };
    assert!(!is_as_safe(&[kept]));
    for other in fleet.network.members().map(|member| member.id).filter(|id| *id != kept) {
        let is_apart = fleet.traits.site(&other) != fleet.traits.site(&kept)
            && !fleet.network.cluster_of(&kept).view().span().contains(&other);
        assert_eq!(is_as_safe(&[kept, other]), is_apart);
    }
}
