//! Which [`Change`] a cluster needs next.
//!
//! Each voter works this out from what it has seen for itself, and a change is made once a quorum
//! want the very same one. So no one member can have another put out, or choose who is seated.

use std::time::Duration;

use crate::change::keys;
use crate::{Change, Exit, Id, Member, PublicKey, Role, Settings, Side, Span, View, placement};

/// The longest that a silent voter keeps its vote, while there is a spare to stand in.
const STAND_IN_DELAY: Duration = Duration::from_secs(120);
/// A view that has yielded travels in one operation, so it must not be huge.
const MAX_YIELDING_MEMBERS: usize = 128;

/// What one voter has seen.
pub trait Observer {
    /// For how long this member has not answered.
    fn silence(&self, member: &Member) -> Duration;

    /// Whether this member is up and has the catalog, and so could vote at once.
    fn is_ready(&self, member: &Member) -> bool;

    /// The latest view of the cluster just before, if a quorum of its voters are up and have a
    /// copy of this cluster's catalog.
    fn ready_left_neighbour(&self) -> Option<View>;

    /// The latest view of the cluster just after, if this voter has its catalog as of that view.
    fn ready_right_neighbour(&self) -> Option<View>;

    /// Whether the cluster that ends where this one does has lately been [small](is_small).
    fn was_lately_small(&self) -> bool {
        false
    }

    /// Whether this member has been caught misbehaving, and has not stopped since.
    fn is_guilty(&self, _: &Member) -> bool {
        false
    }

    /// The members that a forced reconfiguration [may leave out of its count](View::is_mandate_without).
    fn declared_dead(&self) -> Vec<PublicKey> {
        Vec::new()
    }

    /// A neighbour that has lost its quorum, if it is this cluster's turn to take over its span.
    fn fallen_neighbour(&self) -> Option<View> {
        None
    }

    /// Whether a rival that fewer nodes follow has a later era.
    fn is_outranked(&self) -> bool {
        false
    }
}

/// The changes that `view` needs, most pressing first. Any one of them may come next.
pub fn wanted(view: &View, settings: &Settings, observer: &impl Observer) -> Vec<Change> {
    if view.has_yielded() {
        return Vec::new();
    }
    let yielded = observer.ready_right_neighbour().filter(View::has_yielded);
    // Otherwise a hostile core could swallow its neighbour by yielding to it.
    let may_rule = is_small(view, settings) || observer.was_lately_small();
    let absorption = yielded
        .filter(|right| view.span().join(&right.span()).is_some())
        .filter(|right| right.yielded == Some(Side::Left) || may_rule);
    let staying = || view.members().iter().filter(|member| member.exit != Some(Exit::Silent));
    let expulsions = staying().filter(|member| observer.is_guilty(member));
    let departures = staying().filter(|m| observer.silence(m) >= settings.membership_timeout);
    (absorption.map(|right| Change::Absorb(right.into())).into_iter())
        .chain(observer.is_outranked().then_some(Change::Outrank))
        .chain(observer.fallen_neighbour().map(|failed| Change::Succeed(failed.into())))
        .chain(expulsions.map(|member| Change::Expel(member.contact.key)))
        .chain(departures.map(|member| Change::Depart(member.contact.key)))
        .chain(reseating(view, settings, observer))
        .chain(split(view, settings, observer))
        .chain(observer.ready_left_neighbour().and_then(|left| merge(&left, view, settings)))
        .collect()
}

/// Whether a merge can put `view` under its neighbour's core.
pub fn is_small(view: &View, settings: &Settings) -> bool {
    2 * size(view) < settings.least_pair()
}

/// The members of a `half` whose invitations show that the split was due: its voters, and others to
/// make up the number. There are none if it has too few. Without that, a hostile core could cut
/// itself into clusters of invented members, and be its own guardians.
pub fn founders<'a>(half: &'a View, settings: &Settings) -> Option<Vec<&'a Member>> {
    let others = half.members().iter().filter(|member| !member.votes && member.is_staying());
    let founders = Vec::from_iter(half.voters().chain(others).take(settings.least_half()));
    (half.voters().count() == settings.core_size.into() && founders.len() == settings.least_half())
        .then_some(founders)
}

/// The view that a forced reconfiguration should install, once `view` has had no quorum for the
/// membership timeout. There is none if too few members are ready to [sign it](View::is_mandate).
///
/// `start` names the catalog that the new view starts from, so that two views that start from
/// different catalogs are rivals.
pub fn successor(
    view: &View,
    start: &[u8],
    settings: &Settings,
    observer: &impl Observer,
) -> Option<View> {
    let holders = view.core().chain(view.spares());
    let ready = Vec::from_iter(holders.filter(|member| observer.is_ready(member)));
    let mut core = draw(view, &view.span().first(), &ready);
    core.retain(|member| member.exit != Some(Exit::Silent));
    core.sort_by_key(|member| (member.exit.is_some(), member.role != Role::Core));
    core.truncate(settings.core_size.into());
    let stays = |member: &Member| {
        observer.silence(member) < settings.membership_timeout && !observer.is_guilty(member)
    };
    let ready = keys(ready);
    let can_sign =
        view.is_mandate(&ready) || view.is_mandate_without(&observer.declared_dead(), &ready);
    view.reseated(stays, &keys(core), start).filter(|_| can_sign)
}

/// Whether `guardian` has priority in a failover of `failed`, when both neighbours could take over.
/// Priority goes to the neighbour on the side of its sibling, so that the two spans make one label.
pub fn is_first_heir(guardian: &View, failed: &View) -> bool {
    match failed.span().sibling_sides() {
        [true, _] => guardian.span().join(&failed.span()).is_some(),
        _ => failed.span().join(&guardian.span()).is_some(),
    }
}

/// The order in which `candidates` are offered the seat that `seed` stands for. Seeds and ids come
/// from invitations and from spans, so the draw is one that no member has a hand in.
fn draw<'a>(view: &View, seed: &Id, candidates: &[&'a Member]) -> Vec<&'a Member> {
    let seed = Id(crate::encoding::digest("datacube draw 1", &(view.network(), seed)));
    placement::ranked(candidates.iter().copied(), &seed)
}

fn reseating(view: &View, settings: &Settings, observer: &impl Observer) -> Option<Change> {
    let delay = STAND_IN_DELAY.min(settings.membership_timeout / 2);
    // It takes more to get a vote than to keep one, or a flapping member would be in and out.
    let can_vote = |member: &Member| match member.votes {
        true => observer.silence(member) < delay,
        false => observer.is_ready(member),
    };
    let mut free = Vec::from_iter(view.spares().filter(|m| m.is_staying() && can_vote(m)));
    let mut take = |seed: &Id| {
        let mut drawn = draw(view, seed, &free);
        drawn.sort_by_key(|member| !member.votes);
        drawn.first().copied().inspect(|drawn| free.retain(|member| member != drawn))
    };

    let (mut core, mut outgoing): (Vec<_>, Vec<_>) = view.core().partition(|m| m.exit.is_none());
    outgoing.retain(|member| take(&member.id).map(|next| core.push(next)).is_none());
    let vacant = usize::from(settings.core_size).saturating_sub(core.len() + outgoing.len());
    core.extend((0..vacant).map_while(|_| take(&view.span().first())));
    // With a neighbour to merge with, or a spare to wait for, a core is never made smaller.
    if view.span() != Span::WHOLE || core.is_empty() || view.spares().any(|m| !core.contains(&m)) {
        core.append(&mut outgoing);
    }

    let voter = |&member: &&Member| match can_vote(member) {
        true => member.contact.key,
        false => take(&member.id).unwrap_or(member).contact.key,
    };
    let (voters, core) = (sorted(core.iter().map(voter).collect()), sorted(keys(core)));
    let is_news = (&core, &voters) != (&sorted(keys(view.core())), &sorted(keys(view.voters())));
    is_news.then_some(Change::Seat { core, voters })
}

fn split(view: &View, settings: &Settings, observer: &impl Observer) -> Option<Change> {
    let half = |span: Span| {
        let members = view.members().iter().filter(|member| span.contains(&member.id));
        let ready = Vec::from_iter(members.filter(|m| m.is_staying() && observer.is_ready(m)));
        // Those in the core already stay, since they have the copies.
        let mut core = draw(view, &span.first(), &ready);
        core.sort_by_key(|member| member.role != Role::Core);
        core.truncate(settings.core_size.into());
        (ready.len() >= settings.least_half()).then(|| (span, sorted(keys(core))))
    };
    let mut cuts = view.span().cuts().into_iter();
    cuts.find_map(|[left, right]| Some(Change::Split([half(left)?, half(right)?])))
}

/// Whether `right` should yield to `left`. A cluster that cannot fill its core goes toward its
/// sibling. If that has split, it meets the nearest part, and the two make one span of two labels.
fn merge(left: &View, right: &View, settings: &Settings) -> Option<Change> {
    left.span().join(&right.span())?;

    let is_undersized = |view: &View| size(view) < settings.core_size.into();
    let ([_, left_faces], [right_faces, _]) =
        (left.span().sibling_sides(), right.span().sibling_sides());
    let is_due = (left_faces && is_undersized(left))
        || (right_faces && is_undersized(right))
        || (left_faces && right_faces && size(left) + size(right) < settings.least_pair());
    // Otherwise a hostile core could swallow its neighbour by claiming to be too small.
    let side = if size(right) > size(left) { Side::Right } else { Side::Left };
    (is_due && right.members().len() <= MAX_YIELDING_MEMBERS).then_some(Change::Yield(side))
}

fn size(view: &View) -> usize {
    view.members().iter().filter(|member| member.is_staying()).count()
}

fn sorted(mut keys: Vec<PublicKey>) -> Vec<PublicKey> {
    keys.sort();
    keys
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::change::tests::{halves, key, view_of, with};

    const HOUR: Duration = Duration::from_secs(3600);

    #[derive(Default)]
    struct Seen {
        silent: BTreeMap<PublicKey, Duration>,
        neighbours: [Option<View>; 2],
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
        assert!(
            wins.len() == 4 && wins.values().all(|wins| (900..1100).contains(wins)),
            "{wins:?}"
        );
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
        assert_eq!(
            Vec::from_iter(restored.iter().map(View::span)),
            [left.span(), quarters[0].span()]
        );
    }

    #[test]
    fn the_only_cluster_shrinks_its_core() {
        assert_eq!(keys(without(&view_of(5), &[0, 1, 2, 3]).voters()), [key(4)]);
    }
}
