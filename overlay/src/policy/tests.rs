use std::collections::BTreeMap;

use super::*;
use crate::change::tests::{halves, key, view_of, with};

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct Seen {
    silent: BTreeMap<PublicKey, Duration>,
    neighbours: [Option<View>; 2],
    site: Option<fn(u8) -> u8>,
    short: &'static [u8],
    large: &'static [u8],
}

impl Observer for Seen {
    fn silence(&self, member: &Member) -> Duration {
        self.silent.get(&member.contact.key).copied().unwrap_or_default()
    }
    fn is_ready(&self, member: &Member) -> bool {
        self.silence(member).is_zero()
    }
    fn ready_left_neighbour(&self) -> Option<View> {
        self.neighbours[0].clone()
    }
    fn ready_right_neighbour(&self) -> Option<View> {
        self.neighbours[1].clone()
    }
    fn site(&self, member: &Member) -> Option<SiteName> {
        self.site?(member.contact.key.0[0]).to_string().parse().ok()
    }
    fn is_short_of_room(&self, member: &Member) -> bool {
        self.short.contains(&member.contact.key.0[0])
    }
    fn capacity_bytes(&self, member: &Member) -> Option<u64> {
        Some(if self.large.contains(&member.contact.key.0[0]) { 200 } else { 100 })
    }
}

fn silent(node: u8, time: Duration) -> Seen {
    Seen { silent: [(key(node), time)].into(), ..Seen::default() }
}

fn settled(view: View, seen: &Seen) -> Vec<View> {
    match wanted(&view, &Settings::default(), seen).first() {
        None => vec![view],
        Some(change) => {
            view.apply(change).unwrap().into_iter().flat_map(|v| settled(v, seen)).collect()
        }
    }
}

fn without(view: &View, nodes: &[u8]) -> View {
    let view = nodes.iter().fold(view.clone(), |view, n| view.leaving(&key(*n)).unwrap());
    settled(view, &Seen::default()).remove(0)
}

/// The merged view, if the two merge.
fn merged(left: &View, right: &View) -> Option<View> {
    let seen = Seen { neighbours: [Some(left.clone()), None], ..Seen::default() };
    let yielded = settled(right.clone(), &seen).pop().filter(View::has_yielded)?;
    settled(left.clone(), &Seen { neighbours: [None, Some(yielded)], ..Seen::default() }).pop()
}

#[test]
fn a_cluster_splits_when_each_half_has_a_core_and_two_spares_that_are_up() {
    let clusters = |nodes, seen| settled(view_of(nodes), &seen).len();
    assert_eq!([11, 12, 22, 24].map(|nodes| clusters(nodes, Seen::default())), [1, 2, 2, 4]);
    assert_eq!(clusters(12, silent(11, Duration::from_secs(1))), 1);
    for half in settled(view_of(12), &Seen::default()) {
        assert_eq!((half.voters().count(), half.spares().count()), (4, 2));
        assert_eq!(half.count_voters(&[0, 1, 2, 3].map(key)), 2);
    }
}

#[test]
fn absence_moves_a_vote_and_departure_moves_the_copies() {
    let view = view_of(8);
    assert_eq!(settled(view.clone(), &silent(0, Duration::from_secs(119)))[0], view);
    let away = settled(view.clone(), &silent(0, HOUR)).remove(0);
    assert_eq!((away.roles_epoch(), away.count_voters(&[key(0)])), (view.roles_epoch(), 0));
    assert_eq!(away.voters().count(), 4);
    assert_eq!(settled(away.clone(), &Seen::default())[0].members(), view.members());

    let departed = settled(away.clone(), &silent(0, 72 * HOUR)).remove(0);
    assert_eq!((departed.member(&key(0)), keys(departed.core())), (None, keys(away.voters())));
}

#[test]
fn every_spare_is_as_likely_to_be_drawn() {
    let (view, mut wins) = (view_of(8), BTreeMap::new());
    let spares = Vec::from_iter(view.spares());
    for seed in 0..4000u32 {
        *wins.entry(draw(&view, &Id::of(&seed.to_le_bytes()), &spares)[0].id).or_insert(0) += 1;
    }
    assert!(wins.len() == 4 && wins.values().all(|wins| (900..1100).contains(wins)), "{wins:?}");
}

#[test]
fn siblings_merge_below_ten_or_when_one_cannot_fill_its_core() {
    let [left, right] = halves();
    assert_eq!(merged(&without(&left, &[8, 10]), &right), None);
    let small = merged(&without(&left, &[8, 10]), &without(&right, &[11])).unwrap();
    assert_eq!((small.span(), keys(small.core())), (Span::WHOLE, keys(right.core())));

    let undersized = without(&right, &[1, 3, 5]);
    assert_eq!(undersized.voters().count(), 4, "its core waits for the merge");
    let merged = merged(&with(left, [12, 14, 16]), &undersized).unwrap();
    assert_eq!(merged.with_role(Role::Leaving).count(), 3);
}

#[test]
fn a_neighbour_cannot_take_a_cluster_over_by_yielding_to_it() {
    let [left, right] = halves();
    let absorbs = |left: &View, side| {
        let yielded = right.apply(&Change::Yield(side)).unwrap().pop();
        let seen = Seen { neighbours: [None, yielded], ..Seen::default() };
        matches!(wanted(left, &Settings::default(), &seen)[..], [Change::Absorb(_), ..])
    };
    assert!(absorbs(&left, Side::Left) && !absorbs(&left, Side::Right));
    assert!(!absorbs(&without(&left, &[8]), Side::Right));
    assert!(absorbs(&without(&left, &[8, 10]), Side::Right));
}

#[test]
fn forced_reconfigurations_that_start_from_different_catalogs_are_rivals() {
    let [one, other] = [b"1", b"2"].map(|start| {
        successor(&view_of(8), start, &Settings::default(), &silent(0, 72 * HOUR)).unwrap()
    });
    assert!(one.members() == other.members() && one.era() != other.era());
}

#[test]
fn the_nearest_cluster_adopts_a_label_until_it_can_stand_again() {
    let [left, right] = halves();
    let quarters = settled(with(right, (13..24).step_by(2)), &Seen::default());
    assert_eq!(merged(&without(&left, &[8, 10]), &quarters[0]), None);
    let adopter = merged(&without(&left, &[0, 8, 10]), &quarters[0]).unwrap();
    assert_eq!(format!("{:?} {}", adopter.span(), adopter.label()), r#"["0", "10"] 10"#);
    let restored = settled(with(adopter, [24, 26, 28]), &Seen::default());
    assert_eq!(Vec::from_iter(restored.iter().map(View::span)), [left.span(), quarters[0].span()]);
}

#[test]
fn the_only_cluster_shrinks_its_core() {
    assert_eq!(keys(without(&view_of(5), &[0, 1, 2, 3]).voters()), [key(4)]);
}

fn in_sites(site: fn(u8) -> u8) -> Seen {
    Seen { site: Some(site), ..Seen::default() }
}

/// The sites of the voters, in order.
fn voting_sites(view: &View, seen: &Seen) -> String {
    let mut sites = Vec::from_iter(view.voters().filter_map(|it| Some(seen.site(it)?.to_string())));
    sites.sort();
    sites.concat()
}

#[test]
fn a_core_in_one_site_gives_its_seats_to_the_other_sites() {
    let seen = in_sites(|node| node.saturating_sub(4).min(3));
    let view = settled(view_of(10), &seen).remove(0);
    assert_eq!(voting_sites(&view, &seen), "0123");
    assert_eq!(keys(view.core()), keys(view.voters()));
}

#[test]
fn a_stand_in_comes_from_the_same_site_or_not_at_all() {
    let seen = in_sites(|node| node % 4);
    let away = |node| Seen { site: seen.site, ..silent(node, HOUR) };
    let with_mate = settled(view_of(7), &away(1)).remove(0);
    assert!(with_mate.is_voter(&key(5)) && !with_mate.is_voter(&key(1)));
    assert_eq!(settled(view_of(7), &away(3)), [view_of(7)]);

    let departed = Seen { site: seen.site, ..silent(3, 72 * HOUR) };
    assert_eq!(settled(view_of(7), &departed)[0].count_voters(&[4, 5, 6].map(key)), 1);
}

#[test]
fn a_cluster_waits_to_split_until_each_half_has_every_site() {
    let mixed = in_sites(|node| node / 2 % 4);
    let halves = settled(view_of(12), &mixed);
    assert_eq!(Vec::from_iter(halves.iter().map(|it| voting_sites(it, &mixed))), ["0123"; 2]);

    // The left half has only even nodes, and so only two of the sites.
    let apart = in_sites(|node| node % 4);
    assert_eq!([63, 64].map(|nodes| settled(view_of(nodes), &apart).len() > 1), [false, true]);
}

#[test]
fn siblings_merge_if_one_lacks_a_site_that_the_other_has() {
    let [left, right] = halves();
    let yields = |site| {
        let seen = Seen { neighbours: [Some(left.clone()), None], ..in_sites(site) };
        settled(right.clone(), &seen)[0].yielded
    };
    assert_eq!(yields(|node| node % 4), Some(Side::Left));
    assert_eq!(yields(|node| node / 2 % (4 - node % 2)), Some(Side::Left));
    assert_eq!(yields(|node| node / 2 % (3 + node % 2)), Some(Side::Right));
    assert_eq!(
        [yields(|node| node / 2 % 4), yields(|node| node / 2 % 3), yields(|_| 0)],
        [None; 3]
    );
}

#[test]
fn a_nearly_full_member_gives_its_seat_only_to_a_larger_spare_that_keeps_the_sites_apart() {
    let core = |seen: Seen| sorted(keys(settled(view_of(6), &seen)[0].core()));
    let disks =
        |short: &'static [u8], large: &'static [u8]| Seen { short, large, ..Seen::default() };
    assert_eq!(core(disks(&[], &[4, 5])), [0, 1, 2, 3].map(key));
    assert_eq!(core(disks(&[0, 1], &[])), [0, 1, 2, 3].map(key));
    assert_eq!(core(disks(&[0, 1], &[4, 5])), [2, 3, 4, 5].map(key));
    assert_eq!(core(disks(&[0, 4], &[4])), [0, 1, 2, 3].map(key));
    let in_four = Seen { site: Some(|node| node % 4), ..disks(&[1, 2], &[4, 5]) };
    assert_eq!(core(in_four), [0, 2, 3, 5].map(key));
}

#[test]
fn a_forced_reconfiguration_spreads_its_core_over_the_sites_that_are_left() {
    let seen = Seen { site: Some(|node| node / 4), ..silent(0, 72 * HOUR) };
    let next = successor(&view_of(16), b"", &Settings::default(), &seen).unwrap();
    assert_eq!(voting_sites(&next, &seen), "0123");
}

#[test]
fn two_members_that_leave_at_once_give_no_site_a_second_vote() {
    // Nodes 0 and 4 are in one site and nodes 1 and 5 in another. Node 4 is down.
    let seen = Seen { site: Some(|node| node % 4), ..silent(4, HOUR) };
    let view = view_of(6).leaving(&key(0)).unwrap().leaving(&key(1)).unwrap();
    assert_eq!(voting_sites(&settled(view, &seen)[0], &seen), "0123");
}
