use datacube_overlay::{Id, Member};
use datacube_protocol::fixtures::network;

use super::Form::*;
use super::*;

/// Parses a holding: `c` is a whole copy, and each digit is the index of a shard.
fn holding(text: &str) -> Holding {
    Holding {
        is_whole: text.contains('c'),
        shards: text.chars().filter_map(|it| it.to_digit(10)).collect(),
    }
}

fn seen(form: Form, [held, stored, due]: [&str; 3]) -> Seen {
    Seen {
        form,
        is_known: true,
        is_agreed: false,
        is_record_stored: true,
        keeps_roster: false,
        held: holding(held),
        stored: holding(stored),
        due: holding(due),
    }
}

/// Four members. The first is this node.
fn members() -> [Member; 4] {
    let founder = network().clusters()[0].view().members()[0].clone();
    [0, 1, 2, 3].map(|number| {
        let mut member = founder.clone();
        member.id = Id([number; 32]);
        member.contact.key = PublicKey([number; 32]);
        member
    })
}

/// Assigns each of `members` the holding at the same index in `shares`. A member whose entry is `-`
/// is left out.
fn assign<'a>(members: &'a [Member], shares: [&str; 4]) -> Assignments<'a> {
    let listed = members.iter().zip(shares).filter(|(_, share)| *share != "-");
    listed.map(|(member, share)| (member, holding(share))).collect()
}

#[test]
fn a_node_fetches_what_it_lacks_before_it_hands_over_what_is_not_its_own() {
    let fetch = |defers| Some(Step::Fetch { defers });
    let drop = |text| Some(Step::HandOver(holding(text)));
    #[rustfmt::skip]
    let cases = [
        // Held, stored and due.
        ("in place",             Segment,           ["12", "12", "12"], None,         None),
        ("a missing shard",      Segment,           ["1", "1", "12"],   fetch(false), None),
        ("a damaged shard",      Segment,           ["1", "12", "12"],  fetch(false), None),
        ("a damaged stray",      Segment,           ["1", "12", "1"],   None,         drop("2")),
        ("a spare gets a seat",  Segment,           ["1", "1", "c"],    fetch(true),  drop("1")),
        ("a copy on a roster",   SegmentWithRoster, ["", "", "c"],      fetch(false), None),
        ("a missing body",       InlineBody,        ["", "", "c"],      fetch(false), None),
        ("nothing but a record", SegmentWithRoster, ["", "", ""],       None,         drop("")),
    ];
    for (case, form, holdings, fetch, drop) in cases {
        let expected = Vec::from_iter([fetch, drop, Some(Step::Supply)].into_iter().flatten());
        assert_eq!(steps(&seen(form, holdings)), expected, "{case}");
    }

    let unknown = Seen { is_known: false, ..seen(Segment, ["", "", "c"]) };
    let kept = Seen { keeps_roster: true, ..seen(SegmentWithRoster, ["", "", ""]) };
    assert_eq!([steps(&unknown), steps(&kept)], [[Step::Supply], [Step::Supply]]);
}

#[test]
fn the_home_cluster_is_asked_before_a_copy_moves_or_a_roster_is_believed() {
    for (form, holdings, expected) in [
        (Segment, ["c", "c", ""], Some(Confirmation::Recorded)),
        (Segment, ["", "", "c"], Some(Confirmation::Recorded)),
        (Segment, ["1", "1", "2"], None),
        (SegmentWithRoster, ["1", "1", "2"], Some(Confirmation::Roster)),
        (SegmentWithRoster, ["", "", "c"], None),
        (InlineBody, ["c", "c", ""], None),
    ] {
        let seen = seen(form, holdings);
        assert_eq!(confirmation(&seen), expected, "{seen:?}");
        assert_eq!(confirmation(&Seen { is_agreed: true, ..seen }), None);
    }
}

#[test]
fn the_first_core_member_offers_every_shard_and_other_holders_only_their_own() {
    let members = members();
    let shares = ["1", "c", "12", "3"];
    for (form, is_first, was_found_degraded, expected) in [
        (Segment, false, false, ["-", "", "1", ""]),
        (Segment, true, false, ["-", "", "12", "3"]),
        (Segment, false, true, shares),
        (SegmentWithRoster, false, false, ["-", "", "1", ""]),
        (SegmentWithRoster, true, false, shares),
    ] {
        let responsibility = responsibility(form, is_first, was_found_degraded);
        let offered = offers(responsibility, &members[0].contact.key, &assign(&members, shares));
        assert_eq!(offered, assign(&members, expected), "{form:?} {responsibility:?}");
    }
}

#[test]
fn surplus_is_dropped_only_after_the_holders_that_can_rebuild_it_confirm_their_data() {
    let members = members();
    let assignments = assign(&members, ["4", "c", "12", "3"]);
    #[rustfmt::skip]
    let cases = [
        ("a shard",               Segment,           "1", false, Some(["-", "", "1", ""])),
        ("a copy",                Segment,           "c", false, Some(["-", "c", "", ""])),
        ("a shard with no taker", Segment,           "9", false, Some(["-", "c", "", ""])),
        ("a shard",               SegmentWithRoster, "1", false, Some(["-", "", "1", ""])),
        ("a copy",                SegmentWithRoster, "c", true,  Some(["-", "c", "12", "3"])),
        ("a copy",                SegmentWithRoster, "c", false, None),
        ("a shard with no taker", SegmentWithRoster, "9", false, None),
    ];
    for (case, form, surplus, is_sufficient, expected) in cases {
        let own = (&members[0].id, &members[0].contact.key);
        let proofs =
            proofs_before_dropping(form, own, &assignments, &holding(surplus), || is_sufficient);
        assert_eq!(proofs, expected.map(|shares| assign(&members, shares)), "{case}, {form:?}");
    }
}

#[test]
fn a_holder_that_runs_with_this_nodes_key_must_still_confirm_its_share() {
    let mut members = members();
    members[1].contact.key = members[0].contact.key;
    let own = (&members[0].id, &members[0].contact.key);
    let assignments = assign(&members, ["1", "2", "3", "-"]);
    let proofs =
        proofs_before_dropping(SegmentWithRoster, own, &assignments, &holding("c"), || true);
    assert_eq!(proofs, Some(assign(&members, ["-", "2", "3", "-"])));
}
