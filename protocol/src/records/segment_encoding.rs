//! The encoding of a segment's record: its other fields, and then its roster.
//!
//! In the `erasure` class, a few holders fill up to 72 places. So its roster lists each holder once, and
//! has one byte for each place.

use std::fmt;

use datacube_overlay::Id;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::item::MAX_SHARDS;
use super::roster::Roster;
use super::segment::SegmentRecord;

#[derive(Serialize)]
struct WithoutRoster<'a>(#[serde(with = "SegmentRecord")] &'a SegmentRecord);

#[derive(Deserialize)]
struct BeforeRoster(#[serde(with = "SegmentRecord")] SegmentRecord);

#[derive(Serialize, Deserialize)]
struct CompactRoster {
    revision: u32,
    holders: Vec<Id>,
    /// For each place, its holder's number in `holders`, from 1. An empty place has 0.
    places: Vec<u8>,
    former: Vec<Id>,
}

impl CompactRoster {
    fn of(roster: &Roster) -> Self {
        let mut holders = Vec::new();
        let mut number = |id: Id| {
            let at = holders.iter().position(|other| *other == id).unwrap_or(holders.len());
            holders.extend((at == holders.len()).then_some(id));
            at as u8 + 1
        };
        let places = roster.holders.iter().map(|holder| holder.map_or(0, &mut number)).collect();
        Self { revision: roster.revision, holders, places, former: roster.former.clone() }
    }

    fn expand(self) -> Option<Roster> {
        let holder = |number: &u8| match number.checked_sub(1) {
            None => Some(None),
            Some(at) => self.holders.get(usize::from(at)).copied().map(Some),
        };
        let places = Some(&self.places).filter(|places| places.len() <= MAX_SHARDS as usize)?;
        let holders = places.iter().map(holder).collect::<Option<_>>()?;
        Some(Roster { revision: self.revision, holders, former: self.former })
    }
}

impl Serialize for SegmentRecord {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.kind.is_shaped() {
            true => (WithoutRoster(self), CompactRoster::of(&self.roster)).serialize(serializer),
            false => (WithoutRoster(self), &self.roster).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for SegmentRecord {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, RecordVisitor)
    }
}

struct RecordVisitor;

impl<'de> Visitor<'de> for RecordVisitor {
    type Value = SegmentRecord;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a segment's record")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<SegmentRecord, A::Error> {
        let malformed = || A::Error::custom("a malformed segment record");
        let BeforeRoster(mut record) = fields.next_element()?.ok_or_else(malformed)?;
        let roster = match record.kind.is_shaped() {
            true => fields.next_element()?.and_then(CompactRoster::expand),
            false => fields.next_element()?,
        };
        record.roster = roster.ok_or_else(malformed)?;
        Ok(record)
    }
}
