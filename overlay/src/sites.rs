//! How the seats of a core are spread over sites.

use crate::{Member, Settings, SiteName};

/// Gives each member's site. A member with none is a site of its own.
#[derive(Clone, Copy)]
pub(crate) struct Sites<'a>(pub(crate) &'a dyn Fn(&Member) -> Option<SiteName>);

/// How well a core could be spread.
#[derive(Clone, Copy)]
pub(crate) struct Spread {
    /// How many sites have a seat.
    pub(crate) sites: usize,
    /// The most seats that one site needs, or the number of faults that a core tolerates if that is
    /// more.
    pub(crate) seats_per_site: usize,
}

impl Sites<'_> {
    /// How many of `others` share a site with `member`, not counting itself.
    pub(crate) fn mates(self, member: &Member, others: &[&Member]) -> usize {
        let Some(site) = self.0(member) else { return 0 };
        others.iter().filter(|it| it.id != member.id && self.0(it).as_ref() == Some(&site)).count()
    }

    /// Fills the seats of a core from `candidates`. Each goes to the first candidate of a site that
    /// has the fewest seats so far.
    pub(crate) fn deal<'a>(
        self,
        mut candidates: Vec<&'a Member>,
        settings: &Settings,
    ) -> Vec<&'a Member> {
        let mut core = Vec::new();
        while core.len() < settings.core_size.into()
            && let Some(at) =
                (0..candidates.len()).min_by_key(|at| self.mates(candidates[*at], &core))
        {
            core.push(candidates.remove(at));
        }
        core
    }

    /// The best spread of a core that is drawn from `members`.
    pub(crate) fn spread<'a>(
        self,
        members: impl Iterator<Item = &'a Member>,
        settings: &Settings,
    ) -> Spread {
        let core = self.deal(members.collect(), settings);
        let earlier = Vec::from_iter((0..core.len()).map(|at| self.mates(core[at], &core[..at])));
        let tolerated = usize::from(settings.core_size.saturating_sub(1) / 3);
        Spread {
            sites: earlier.iter().filter(|mates| **mates == 0).count(),
            seats_per_site: tolerated.max(1 + earlier.into_iter().max().unwrap_or(0)),
        }
    }
}
