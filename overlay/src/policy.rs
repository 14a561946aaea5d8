//! Which [`Change`] a cluster needs next.
//!
//! Each voter works this out from what it has seen for itself, and a change is made once a quorum
//! want the very same one. So no one member can have another put out, or choose who is seated.

use std::time::Duration;

use crate::change::keys;
use crate::sites::Sites;
use crate::{
    Change, Exit, Id, Member, PublicKey, Role, Settings, Side, SiteName, Span, View, placement,
};

/// The longest that a silent voter keeps its vote, while there is a spare to stand in.
const STAND_IN_DELAY: Duration = Duration::from_secs(120);
/// A view that has yielded travels in one operation, so it must not be huge.
const MAX_YIELDING_MEMBERS: usize = 128;
/// A cluster of this size splits even if a half then has fewer sites. Otherwise one node in a site
/// of its own could keep a network in one cluster for ever.
const MAX_MEMBERS_FOR_SITES: usize = 64;
/// Clusters merge to gain sites only if they have fewer members than this together.
const MAX_MERGED_FOR_SITES: usize = 48;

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

    /// Whether the cluster that ends where this one does has lately been [small](is_small), or has
    /// [had fewer sites](has_fewer_sites) than the next.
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

    /// The site of a member of this cluster or of a neighbour, if it has one.
    fn site(&self, _: &Member) -> Option<SiteName> {
        None
    }

    /// Whether the members and the sites of this cluster and its neighbours have been the same for long
    /// enough that all their voters have seen them.
    fn are_sites_settled(&self) -> bool {
        true
    }

    /// Whether this member says that its disk is nearly full.
    fn is_short_of_room(&self, _: &Member) -> bool {
        false
    }

    /// What this member says that it can store in all, if there is a limit.
    fn capacity_bytes(&self, _: &Member) -> Option<u64> {
        None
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
    let absorption =
        yielded.filter(|right| view.span().join(&right.span()).is_some()).filter(|right| {
            right.yielded == Some(Side::Left)
                || may_rule
                || has_fewer_sites(view, right, settings, observer)
        });
    let present = || view.members().iter().filter(|member| member.exit != Some(Exit::Silent));
    let expulsions = present().filter(|member| observer.is_guilty(member));
    let departures = present().filter(|m| observer.silence(m) >= settings.membership_timeout);
    (absorption.map(|right| Change::Absorb(right.into())).into_iter())
        .chain(observer.is_outranked().then_some(Change::Outrank))
        .chain(observer.fallen_neighbour().map(|failed| Change::Succeed(failed.into())))
        .chain(expulsions.map(|member| Change::Expel(member.contact.key)))
        .chain(departures.map(|member| Change::Depart(member.contact.key)))
        .chain(reseating(view, settings, observer))
        .chain(split(view, settings, observer))
        .chain(
            observer.ready_left_neighbour().and_then(|left| merge(&left, view, settings, observer)),
        )
        .collect()
}

/// Whether a merge can put `view` under its neighbour's core.
pub fn is_small(view: &View, settings: &Settings) -> bool {
    2 * size(view) < settings.least_pair()
}

/// Whether some site needs more seats in the core of `view` than any does in the core of `other`. A
/// merge can then put `view` under the core of `other`.
pub fn has_fewer_sites(
    view: &View,
    other: &View,
    settings: &Settings,
    observer: &impl Observer,
) -> bool {
    let site = |member: &Member| observer.site(member);
    let [own, theirs] = [view, other].map(|it| Sites(&site).spread(staying(it), settings));
    own.seats_per_site > theirs.seats_per_site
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
    let core = Sites(&|member| observer.site(member)).deal(core, settings);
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
    let site = |member: &Member| observer.site(member);
    let sites = Sites(&site);
    // A seat stays with a silent member rather than give some site more votes than it needs to have.
    let seats_per_site = sites.spread(staying(view), settings).seats_per_site;
    let mut free = Vec::from_iter(view.spares().filter(|m| m.is_staying() && can_vote(m)));
    let mut take = |seed: &Id, others: &[&Member], limit: usize| {
        let drawn = draw(view, seed, &free).into_iter();
        let rank = |m: &&Member| (sites.mates(m, others), observer.is_short_of_room(m), !m.votes);
        let drawn = drawn.min_by_key(rank).filter(|drawn| sites.mates(drawn, others) < limit);
        drawn.inspect(|drawn| free.retain(|member| member != drawn))
    };

    let (mut core, mut outgoing): (Vec<_>, Vec<_>) = view.core().partition(|m| m.exit.is_none());
    for member in outgoing.clone() {
        // Another member that is on its way out may have to stay, so its seat counts too.
        let others =
            Vec::from_iter(core.iter().chain(&outgoing).copied().filter(|it| *it != member));
        if let Some(next) = take(&member.id, &others, seats_per_site) {
            core.push(next);
            outgoing.retain(|other| *other != member);
        }
    }
    while core.len() + outgoing.len() < settings.core_size.into()
        && let Some(next) = take(&view.span().first(), &core, usize::MAX)
    {
        core.push(next);
    }
    // With a neighbour to merge with, or a spare to wait for, a core is never made smaller.
    if view.span() != Span::WHOLE || core.is_empty() || view.spares().any(|m| !core.contains(&m)) {
        core.append(&mut outgoing);
    }

    let mut voters = core.clone();
    for seat in (0..core.len()).filter(|seat| !can_vote(core[*seat])) {
        let absent = voters.remove(seat);
        let stand_in = take(&absent.id, &voters, seats_per_site);
        voters.insert(seat, stand_in.unwrap_or(absent));
    }
    let is_unchanged = sorted(keys(core.clone())) == sorted(keys(view.core()));
    if is_unchanged && let Some((seat, next)) = better_seat(view, &core, &voters, &free, observer) {
        (core[seat], voters[seat]) = (next, next);
    }
    let (voters, core) = (sorted(keys(voters)), sorted(keys(core)));
    let is_news = (&core, &voters) != (&sorted(keys(view.core())), &sorted(keys(view.voters())));
    is_news.then_some(Change::Seat { core, voters })
}

/// A seat in `core` that should go to one of the `free` spares: to spread the core over more sites,
/// or else because its member is nearly full and the spare is larger.
///
/// Only a member's own word costs it its seat. So no node can gain one by claiming a large disk while
/// the core has room.
fn better_seat<'a>(
    view: &View,
    core: &[&Member],
    voters: &[&Member],
    free: &[&'a Member],
    observer: &impl Observer,
) -> Option<(usize, &'a Member)> {
    let site = |member: &Member| observer.site(member);
    let sites = Sites(&site);
    let capacity = |member: &Member| observer.capacity_bytes(member).unwrap_or(u64::MAX);
    let has_more_room = |spare: &Member, member: &Member| {
        observer.is_short_of_room(member)
            && !observer.is_short_of_room(spare)
            && capacity(spare) / 5 > capacity(member) / 4
    };
    let mut members = draw(view, &view.span().first(), core);
    members.sort_by_key(|member| !observer.is_short_of_room(member));
    members.into_iter().find_map(|member| {
        let seat = core.iter().position(|other| other.id == member.id)?;
        // How many others of its site a node in this seat would find in the core, and voting.
        let mates = |node: &Member| {
            [core, voters].map(|all| sites.mates(node, &[&all[..seat], &all[seat + 1..]].concat()))
        };
        let [in_core, _] = mates(member);
        let [_, voting] = mates(voters[seat]);
        let is_better = |spare: &&Member| {
            let [spare_in_core, spare_voting] = mates(spare);
            spare_voting <= voting
                && (spare_in_core < in_core
                    || (spare_in_core == in_core && has_more_room(spare, member)))
        };
        let spares = draw(view, &member.id, free).into_iter().filter(is_better);
        Some((seat, spares.min_by_key(|spare| (mates(spare), observer.is_short_of_room(spare)))?))
    })
}

fn split(view: &View, settings: &Settings, observer: &impl Observer) -> Option<Change> {
    let site = |member: &Member| observer.site(member);
    let sites = Sites(&site);
    let now = sites.spread(staying(view), settings);
    let half = |span: Span| {
        let members = view.members().iter().filter(|member| span.contains(&member.id));
        let ready = Vec::from_iter(members.filter(|m| m.is_staying() && observer.is_ready(m)));
        // Those in the core already stay, since they have the copies.
        let mut core = draw(view, &span.first(), &ready);
        core.sort_by_key(|member| (member.role != Role::Core, observer.is_short_of_room(member)));
        let core = sites.deal(core, settings);
        let then = sites.spread(core.iter().copied(), settings);
        let keeps_sites = then.sites >= now.sites && then.seats_per_site <= now.seats_per_site;
        (ready.len() >= settings.least_half()
            && (keeps_sites || size(view) >= MAX_MEMBERS_FOR_SITES))
            .then(|| (span, sorted(keys(core))))
    };
    let mut cuts = view.span().cuts().into_iter();
    cuts.find_map(|[left, right]| Some(Change::Split([half(left)?, half(right)?])))
}

/// Whether `right` should yield to `left`. A cluster that cannot fill its core goes toward its
/// sibling. If that has split, it meets the nearest part, and the two make one span of two labels.
/// So does a cluster that lacks a site which its neighbour has.
fn merge(
    left: &View,
    right: &View,
    settings: &Settings,
    observer: &impl Observer,
) -> Option<Change> {
    left.span().join(&right.span())?;

    let is_undersized = |view: &View| size(view) < settings.core_size.into();
    let ([_, left_faces], [right_faces, _]) =
        (left.span().sibling_sides(), right.span().sibling_sides());
    let is_due = (left_faces && is_undersized(left))
        || (right_faces && is_undersized(right))
        || (left_faces && right_faces && size(left) + size(right) < settings.least_pair());
    // The core of the larger side goes on, or else that of the side with more sites. Otherwise a
    // hostile core could swallow its neighbour by claiming to be too small, or to lack a site.
    let is_right_better = match is_due {
        true => size(right) > size(left),
        false => has_fewer_sites(left, right, settings, observer),
    };
    let side = if is_right_better { Side::Right } else { Side::Left };

    let site = |member: &Member| observer.site(member);
    let sites = Sites(&site);
    // A hostile core can invent members, but cannot give them sites.
    let would_gain = |view: &View, other: &View| {
        let both = staying(view).chain(staying(other).filter(|member| site(member).is_some()));
        sites.spread(staying(view), settings).seats_per_site
            > sites.spread(both, settings).seats_per_site
    };
    let gains_sites = size(left) + size(right) < MAX_MERGED_FOR_SITES
        && ((left_faces && would_gain(left, right)) || (right_faces && would_gain(right, left)))
        && observer.are_sites_settled();
    ((is_due || gains_sites) && right.members().len() <= MAX_YIELDING_MEMBERS)
        .then_some(Change::Yield(side))
}

fn staying(view: &View) -> impl Iterator<Item = &Member> {
    view.members().iter().filter(|member| member.is_staying())
}

fn size(view: &View) -> usize {
    staying(view).count()
}

fn sorted(mut keys: Vec<PublicKey>) -> Vec<PublicKey> {
    keys.sort();
    keys
}

#[cfg(test)]
mod tests;
