//! Tests of claims that a malicious core could make, against the answers of the nodes nearby.

use datacube_overlay::{
    Application, Change, Contact, Era, Guest, Invitation, Label, Labels, NodeLabel, Settings, View,
};
use datacube_protocol::fixtures::{ADMISSION, ALICE, identity, network, signed};

use super::*;
use crate::routing::rivals::lay_over;

fn id(node: u8) -> Id {
    Id([node.reverse_bits(); 32])
}

/// Admits `nodes` to `view`. Node `n` is in the left half of the id space if `n` is even, and each
/// higher bit of `n` picks the next half in the same way.
fn with(view: View, nodes: impl IntoIterator<Item = u8>) -> View {
    nodes.into_iter().fold(view, |view, node| {
        let contact = Contact { key: identity(node).public_key(), address: "a:1".parse().unwrap() };
        view.admit(id(node), contact.clone(), 0)
            .unwrap()
            .ready(&contact.key, &Settings::default())
            .unwrap()
    })
}

fn halves(view: &View, bits: u8) -> Vec<View> {
    let half = |edge: Id| {
        let span = Label::of(&edge, bits).span();
        let members = view.members().iter().filter(|member| span.contains(&member.id));
        (span, members.take(4).map(|member| member.contact.key).collect())
    };
    view.apply(&Change::Split([view.span().first(), view.span().last()].map(half))).unwrap()
}

/// Four clusters made of nodes 0 to 23, which are the only nodes that were invited.
fn quarters() -> [View; 4] {
    let whole = with(network().genesis().first_view(), 1..24);
    let quarters = halves(&whole, 1).into_iter().flat_map(|half| halves(&half, 2));
    Vec::from_iter(quarters).try_into().unwrap()
}

fn credential(member: &Member) -> Option<Application> {
    let node = Some(member.id.0[0].reverse_bits()).filter(|node| *node < 24)?;
    let view = network().genesis().first_view();
    let guest = Guest::Node(member.id);
    let invitation = Invitation::issue(&identity(ADMISSION), &view, guest, 9, [node; 32]);
    invitation.apply(&identity(ALICE), Some((&identity(node), member.contact.address.clone()))).ok()
}

fn failed_over(guardian: &View, failed: &View) -> View {
    guardian.apply(&Change::Succeed(failed.clone().into())).unwrap().remove(0)
}

/// The numbers of followers and objectors, if `side` gives each node's answer about each displaced
/// view.
fn count(
    own: &[&View],
    claim: &[&View],
    displaced: &[&View],
    side: impl Fn(&Member, &View) -> Option<(Era, bool)>,
) -> (usize, usize) {
    count_with(&AdminCache::new(network().genesis().clone()), own, claim, displaced, side)
}

fn count_with(
    admin: &AdminCache,
    own: &[&View],
    claim: &[&View],
    displaced: &[&View],
    side: impl Fn(&Member, &View) -> Option<(Era, bool)>,
) -> (usize, usize) {
    let own = network().assuming(own);
    let claim = History::after(network().assuming(claim));
    let clusters = displaced.iter().map(|view| own.cluster_of(&view.span().first()).clone());
    let dispute = Dispute { own: &own, displaced: clusters.collect(), claim: &claim, admin };
    let respondents = dispute.respondents();
    let mut tallies = dispute.tallies(&respondents);
    for respondent in &respondents {
        let sides = respondent
            .subjects
            .keys()
            .map_while(|subject| side(respondent.member, displaced[*subject]));
        let stance =
            PollReply { sides: sides.collect(), credential: credential(respondent.member) };
        dispute.hear(&mut tallies, respondent, Some(stance), false);
    }
    dispute.count(&tallies, |tally| tally.objectors.clone())
}

#[test]
fn invented_members_have_no_voice() {
    let [a, b, c, d] = quarters();
    let a = with(a, (24..=252).step_by(4));
    let usurper = failed_over(&a, &b);
    let side = |member: &Member, _: &View| {
        Some(if a.span().contains(&member.id) { (usurper.era(), true) } else { (b.era(), false) })
    };
    assert_eq!(count(&[&a, &b, &c, &d], &[&usurper, &c, &d], &[&b], side), (6, 10));
}

#[test]
fn those_who_are_in_a_later_era_by_another_way_do_not_follow() {
    let [a, b, c, d] = quarters();
    let usurper = failed_over(&a, &b);
    let side = |_: &Member, _: &View| Some((usurper.era(), false));
    assert_eq!(count(&[&a, &b, &c, &d], &[&usurper, &c, &d], &[&b], side), (0, 0));
}

#[test]
fn a_legitimate_failover_does_not_win_the_poll_for_a_false_one() {
    let [a, b, c, d] = quarters();
    let usurper = failed_over(&a, &b);
    let successor = failed_over(&c, &d);
    let side = |member: &Member, subject: &View| match *subject == d {
        _ if d.span().contains(&member.id) => None,
        true => Some((successor.era(), true)),
        false if a.span().contains(&member.id) => Some((usurper.era(), true)),
        false => Some((b.era(), false)),
    };
    assert_eq!(count(&[&a, &b, &c, &d], &[&usurper, &successor], &[&b, &d], side), (6, 10));
    assert_eq!(count(&[&a, &b, &c, &d], &[&a, &b, &successor], &[&d], side), (12, 0));
}

#[test]
fn a_client_takes_a_longer_history_from_the_founder_for_a_rival() {
    let [a, b, c, d] = quarters();
    let first = network().genesis().first_view();
    let displaced = |view: &View| {
        let history = History::after(network().assuming(&[view]));
        lay_over(None, history, &network().assuming(&[&a, &b, &c, &d])).1.len()
    };
    assert_eq!((displaced(&first), displaced(&with(first.clone(), 100..200))), (0, 4));
}

#[test]
fn one_site_loses_to_two_others_however_many_nodes_it_has() {
    let whole = with(network().genesis().first_view(), 1..24);
    let [left, right] = halves(&whole, 1).try_into().unwrap();
    let usurper = failed_over(&left, &right);
    let is_hostile = |member: &Member| ![1, 3, 5].map(id).contains(&member.id);
    let side = |member: &Member, _: &View| {
        Some(if is_hostile(member) { (usurper.era(), true) } else { (right.era(), false) })
    };
    let admin = AdminCache::new(network().genesis().clone());
    let outcome = || count_with(&admin, &[&left, &right], &[&usurper], &[&right], side);
    assert_eq!(outcome(), (21, 3));
    for member in left.members().iter().chain(right.members()).filter(|it| is_hostile(it)) {
        let label = NodeLabel::first(member.id, Labels::new(None, "attic".parse().ok()));
        admin.learn_label(&signed(ADMISSION, label)).unwrap();
    }
    assert_eq!(outcome(), (2, 3));
}
