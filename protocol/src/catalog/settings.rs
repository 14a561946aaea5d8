//! The rules for the network's settings, which include the protocol level of the log.
//!
//! A catalog keeps the settings record at both ends of its span, and goes by the newer of the two.
//! A merge or a failover joins two catalogs without changing an entry, and the result has one end
//! of each. So it has the higher of their levels from its first moment.

use datacube_overlay::{Id, Signed, Span, View};
use datacube_storage::Error;

use super::draft::Draft;
use super::operation::Vote;
use super::rules::{Effect, Verdict};
use super::state::State;
use super::table::{self, Tables};
use crate::records::SettingsRecord;

impl Draft<'_> {
    /// Stores `signed` unless the catalog has a newer record. Raising the level takes the votes of
    /// a quorum. Otherwise one node that had the record could raise it while members are too old.
    pub(super) fn set_settings(
        &mut self,
        signed: &Signed<SettingsRecord>,
        votes: &[Vote],
    ) -> Verdict {
        let current = self.settings()?;
        let newest = current.filter(|it| it.unverified().rank() > signed.unverified().rank());
        let newest = newest.unwrap_or_else(|| signed.clone());
        let level = newest.unverified().level;
        let is_raise = level > self.base.level()?;
        if is_raise {
            self.require_quorum(votes.iter().map(|(voter, _)| voter))?;
        }
        let ends = self.ends_without(&newest, &[self.span()])?;
        if ends.is_empty() {
            return Ok(Effect::Settled);
        }
        ends.into_iter().for_each(|end| self.put(table::settings(end), &newest));
        self.raised_level = self.raised_level.max(is_raise.then_some(level));
        Ok(Effect::Applied)
    }

    /// Copies the settings record to both ends of the span before a reconfiguration to `next`, and
    /// for a split to both ends of each half.
    pub(super) fn carry_settings(&mut self, next: &[View]) -> Result<(), Error> {
        let Some(settings) = self.settings()? else { return Ok(()) };
        let spans = match next {
            [left, right] => vec![left.span(), right.span()],
            _ => vec![self.span()],
        };
        for end in self.ends_without(&settings, &spans)? {
            self.put(table::settings(end), &settings);
        }
        Ok(())
    }

    fn ends_without(
        &self,
        settings: &Signed<SettingsRecord>,
        spans: &[Span],
    ) -> Result<Vec<Id>, Error> {
        let mut ends = Vec::new();
        for end in spans.iter().flat_map(|span| [span.first(), span.last()]) {
            if self.get(&table::settings(end))?.as_ref() != Some(settings) {
                ends.push(end);
            }
        }
        Ok(ends)
    }
}

impl State {
    /// Whether `record` is at both ends of the catalog's span.
    pub fn has_settings(&self, record: &Signed<SettingsRecord>) -> Result<bool, Error> {
        Ok(Draft::new(self).ends_without(record, &[self.span()])?.is_empty())
    }
}
