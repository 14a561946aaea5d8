//! The stretch of the id space that one cluster owns.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Error, Id, Label};

/// A run of ids with no gap: one [`Label`], and any next to it that its cluster has adopted.
///
/// Only the first 64 bits of an id count. The space is a ring, so every span has a neighbour on
/// each side, but no span runs across the end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "(u64, u64)")]
pub struct Span {
    first: u64,
    last: u64,
}

impl Span {
    /// Every id.
    pub const WHOLE: Self = Self { first: 0, last: u64::MAX };

    /// Whether `id` lies in it.
    pub fn contains(&self, id: &Id) -> bool {
        (self.first..=self.last).contains(&id.prefix())
    }

    /// Whether they have an id in common.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.intersection(other).is_some()
    }

    /// The ids that they have in common.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        Self::try_from((self.first.max(other.first), self.last.min(other.last))).ok()
    }

    /// Its lowest id.
    pub fn first(&self) -> Id {
        Id::with_prefix(self.first, 0)
    }

    /// Its highest id.
    pub fn last(&self) -> Id {
        Id::with_prefix(self.last, u8::MAX)
    }

    /// The ids just before it and just after it on the ring. The clusters that own them are its
    /// neighbours.
    pub fn borders(&self) -> [Id; 2] {
        [
            Id::with_prefix(self.first.wrapping_sub(1), u8::MAX),
            Id::with_prefix(self.last.wrapping_add(1), 0),
        ]
    }

    /// This span and `next` as one, if `next` starts where this ends.
    pub fn join(&self, next: &Self) -> Option<Self> {
        (self.last.checked_add(1) == Some(next.first))
            .then_some(Self { first: self.first, last: next.last })
    }

    /// The fewest labels that make it up, in order.
    pub fn labels(&self) -> Vec<Label> {
        let (mut labels, mut next) = (Vec::new(), Some(self.first));
        while let Some(first) = next.filter(|first| *first <= self.last) {
            let fits =
                |label: &Label| label.span().first == first && label.span().last <= self.last;
            let widest =
                (0..=64).map(|bits| Label::of(&Id::with_prefix(first, 0), bits)).find(fits);
            next = widest.and_then(|label| label.span().last.checked_add(1));
            labels.extend(widest);
        }
        labels
    }

    /// The ways to cut it in two, between its labels or through the middle of one. Those that
    /// leave the shortest labels come first.
    pub(crate) fn cuts(&self) -> Vec<[Self; 2]> {
        let starts = self.labels().into_iter().map(|label| label.span());
        let mut points: Vec<u64> = starts
            .flat_map(|span| [span.first, span.first + (span.last - span.first).div_ceil(2)])
            .filter(|point| *point > self.first)
            .collect();
        points.dedup();
        points.sort_by_key(|point| std::cmp::Reverse(point.trailing_zeros()));
        let cut = |at: u64| [Self { last: at - 1, ..*self }, Self { first: at, ..*self }];
        points.into_iter().map(cut).collect()
    }

    /// Whether its sibling lies before it, and whether after. That is the side on which it shares
    /// the longer prefix with its neighbour.
    pub(crate) fn sibling_sides(&self) -> [bool; 2] {
        let (before, after) =
            (self.first.trailing_zeros(), self.last.wrapping_add(1).trailing_zeros());
        [self.first > 0 && before <= after, self.last < u64::MAX && after <= before]
    }

    pub(crate) fn between(first: u64, last: u64) -> Self {
        Self { first, last }
    }
}

impl TryFrom<(u64, u64)> for Span {
    type Error = Error;

    fn try_from((first, last): (u64, u64)) -> Result<Self, Error> {
        (first <= last).then_some(Self { first, last }).ok_or(Error::Malformed)
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.labels().fmt(f)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// The span of the ids whose first byte is in `bytes`.
    pub(crate) fn span(bytes: std::ops::RangeInclusive<u8>) -> Span {
        Span::between(u64::from(*bytes.start()) << 56, Id([*bytes.end(); 32]).prefix() | !0 >> 8)
    }

    #[test]
    fn labels_cover_a_span_exactly() {
        assert_eq!(format!("{:?}", Span::WHOLE), r#"[""]"#);
        assert_eq!(format!("{:?}", span(0x00..=0x9f)), r#"["0", "100"]"#);
        assert_eq!(format!("{:?}", span(0x60..=0xff)), r#"["011", "1"]"#);
        for (first, last) in [(0, 0), (1, u64::MAX - 1), (u64::MAX, u64::MAX), (5, 1 << 40)] {
            let whole = Span::between(first, last);
            let spans = whole.labels().into_iter().map(|label| Some(label.span()));
            assert_eq!(spans.reduce(|a, b| a?.join(&b?)), Some(Some(whole)));
            assert!(
                whole.cuts().iter().all(|[a, b]| a.join(b) == Some(whole) && a.first <= a.last)
            );
        }
    }

    #[test]
    fn a_label_is_cut_in_half_and_an_adopted_one_stands_up_first() {
        assert_eq!(span(0x40..=0x7f).cuts(), [[span(0x40..=0x5f), span(0x60..=0x7f)]]);
        assert_eq!(span(0x00..=0x9f).cuts()[0], [span(0x00..=0x7f), span(0x80..=0x9f)]);
    }

    #[test]
    fn the_sibling_is_on_the_side_of_the_longer_prefix() {
        assert_eq!(Span::WHOLE.sibling_sides(), [false, false]);
        assert_eq!(span(0x00..=0x7f).sibling_sides(), [false, true]);
        assert_eq!(span(0x40..=0x7f).sibling_sides(), [true, false]);
        assert_eq!(span(0x80..=0xbf).sibling_sides(), [false, true]);
    }
}
