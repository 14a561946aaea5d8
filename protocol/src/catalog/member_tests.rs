//! The rules for members, against operations that are late, are replayed or have too few votes.

use datacube_overlay::{
    Change, Exit, Genesis, Guest, Id, Identity, Invitation, Role, Side, Signed,
};

use super::tests::Catalog;
use super::*;
use crate::error::Refusal;
use crate::fixtures::{ADMISSION, ALICE, identity, network};
use crate::views::{Link, Seal, is_founded};

/// Node 0 is the founder. The other nodes have keys that differ from every owner's.
fn node(number: u8) -> Identity {
    identity(if number == 0 { 0 } else { 100 + number })
}

fn id(number: u8) -> Id {
    Id([number.reverse_bits(); 32])
}

impl Catalog {
    fn of_nodes(count: u8) -> Self {
        let mut catalog = Self::empty();
        for number in 1..count {
            let view = catalog.state().view().clone();
            let invitation = Invitation::issue(
                &identity(ADMISSION),
                &view,
                Guest::Node(id(number)),
                9,
                [number; 32],
            );
            let application = invitation
                .apply(&identity(ALICE), Some((&node(number), "a:1".parse().unwrap())))
                .unwrap();
            let vouch = |voter: Identity| Vouching {
                voter: voter.public_key(),
                time: 1,
                signature: voter.sign(view.network(), &Vouched(&application, Stage::Ticket, 1)),
            };
            let vouches = (0..number.min(4)).map(node).map(vouch).collect();
            assert_eq!(
                catalog.apply(&Operation::Admit { application, stage: Stage::Ticket, vouches }),
                Ok(Effect::Applied)
            );
            assert_eq!(
                catalog.apply(&catalog.announcement(number, News::Ready)),
                Ok(Effect::Applied)
            );
        }
        catalog
    }

    fn announcement(&self, number: u8, news: News) -> Operation {
        let announcement =
            Announcement { id: id(number), epoch: self.state().view().epoch(), news };
        Operation::Announce(Signed::new(announcement, &node(number), network().id()))
    }

    fn reconfiguration(&self, change: Change, voters: &[u8]) -> Operation {
        let view = self.state().view().clone();
        let reconfiguration = Reconfiguration {
            position: id(0),
            term: view.term(),
            epoch: view.epoch(),
            change,
            absorbed: None,
        };
        let votes = voters
            .iter()
            .map(|voter| {
                (node(*voter).public_key(), node(*voter).sign(view.network(), &reconfiguration))
            })
            .collect();
        Operation::Reconfigure { reconfiguration, votes }
    }

    fn standing(&self, number: u8) -> Option<(Role, Option<Exit>)> {
        self.state()
            .view()
            .member(&node(number).public_key())
            .map(|member| (member.role, member.exit))
    }
}

fn here() -> News {
    News::Here("b:1".parse().unwrap())
}

fn depart(number: u8) -> Change {
    Change::Depart(node(number).public_key())
}

#[test]
fn it_takes_a_quorum_of_the_voters_to_remove_a_member_and_it_can_come_back() {
    let mut catalog = Catalog::of_nodes(6);
    for voters in [&[0, 1][..], &[0, 1, 1], &[0, 1, 4]] {
        assert_eq!(
            catalog.apply(&catalog.reconfiguration(depart(5), voters)),
            Err(Refusal::OutOfStep)
        );
    }
    let departure = catalog.reconfiguration(depart(5), &[0, 1, 2]);
    assert_eq!((catalog.apply(&departure), catalog.standing(5)), (Ok(Effect::Applied), None));
    let back = catalog.announcement(5, here());
    assert_eq!(
        (catalog.apply(&back), catalog.standing(5)),
        (Ok(Effect::Applied), Some((Role::Joining, None)))
    );
    assert_eq!(
        (catalog.apply(&departure), catalog.apply(&back)),
        (Err(Refusal::OutOfStep), Ok(Effect::Settled))
    );
}

#[test]
fn a_saved_reconfiguration_fails_after_an_announcement_by_its_subject_or_a_signer() {
    for (speaker, verdict) in
        [(5, Err(Refusal::OutOfStep)), (1, Err(Refusal::OutOfStep)), (3, Ok(Effect::Applied))]
    {
        let mut catalog = Catalog::of_nodes(6);
        let saved = catalog.reconfiguration(depart(5), &[0, 1, 2]);
        assert_eq!(catalog.apply(&catalog.announcement(speaker, here())), Ok(Effect::Applied));
        assert_eq!(catalog.apply(&saved), verdict);
    }
}

#[test]
fn a_node_that_fell_silent_while_leaving_goes_on_leaving_and_once_gone_stays_gone() {
    let mut catalog = Catalog::of_nodes(5);
    for operation in [catalog.announcement(3, News::Leave), catalog.announcement(4, News::Leave)] {
        assert_eq!(catalog.apply(&operation), Ok(Effect::Applied));
    }
    assert_eq!(catalog.apply(&catalog.reconfiguration(depart(3), &[0, 1, 2])), Ok(Effect::Applied));
    assert_eq!(catalog.apply(&catalog.announcement(3, here())), Ok(Effect::Applied));
    assert_eq!(catalog.standing(3), Some((Role::Core, Some(Exit::Asked))));
    assert_eq!(catalog.apply(&catalog.announcement(4, News::Gone)), Ok(Effect::Applied));
    assert_eq!(catalog.apply(&catalog.announcement(4, here())), Err(Refusal::Retired));
}

#[test]
fn a_split_gives_every_entry_to_a_half_and_ends_the_log() {
    let mut catalog = Catalog::of_nodes(12);
    let half = |first: u8| {
        (
            datacube_overlay::Label::of(&id(first), 1).span(),
            Vec::from_iter((first..8).step_by(2).map(|n| node(n).public_key())),
        )
    };
    assert!(
        catalog.apply(&catalog.reconfiguration(Change::Yield(Side::Left), &[0, 1, 2])).is_err()
    );
    assert_eq!(
        catalog.apply(&catalog.reconfiguration(Change::Split([half(0), half(1)]), &[0, 1, 2])),
        Ok(Effect::Applied)
    );
    assert_eq!(catalog.apply(&catalog.announcement(1, here())), Err(Refusal::Behind));
    let genesis: &Genesis = &network().genesis().clone();
    for successor in
        Tip::successors(&[&catalog.tip], catalog.tip.ending.as_ref().unwrap().clusters().unwrap())
            .unwrap()
    {
        let state = State::new(genesis.clone().into(), successor, catalog.state().reader);
        assert!(state.is_intact() && state.tip.digest.bytes() > 0);
    }
}

#[test]
fn a_split_must_show_that_each_half_has_enough_members_who_were_invited() {
    let split = |catalog: &mut Catalog, voters: u8| {
        let half = |first: u8| {
            let core = (first..2 * voters).step_by(2).map(|n| node(n).public_key());
            (datacube_overlay::Label::of(&id(first), 1).span(), core.collect())
        };
        catalog.apply(&catalog.reconfiguration(Change::Split([half(0), half(1)]), &[0, 1, 2]))
    };
    assert_eq!(split(&mut Catalog::of_nodes(11), 4), Err(Refusal::OutOfStep));
    let mut catalog = Catalog::of_nodes(12);
    let genesis = network().genesis().clone();
    assert_eq!(split(&mut catalog, 1), Err(Refusal::OutOfStep));
    assert_eq!(split(&mut catalog, 4), Ok(Effect::Applied));

    let Link { views, seal: Seal::Split(_, mut shown) } = catalog.tip.ending.unwrap() else {
        panic!("a split must be sealed with `Seal::Split`");
    };
    assert!(is_founded(&views, &shown, &genesis));
    shown[11] = shown[10].clone();
    assert!(!is_founded(&views, &shown, &genesis) && !is_founded(&views, &shown[..11], &genesis));
}
