//! Where a catalog stands, and where in the store its entries are.
//!
//! A split or a merge moves no entry. It only deals the same shelves out to new tips, in one write.

use datacube_consensus::{Certificate, LogId};
use datacube_overlay::{Genesis, Span, encoding};
use datacube_storage::Batch;
use serde::{Deserialize, Serialize};

use super::Digest;
use crate::keyspace;
use crate::network::{Cluster, Link, Part, Summary};

/// Sets one copy of some entries apart from any other in the store. A snapshot is downloaded into
/// a new one, so that a crash halfway leaves the old one whole.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation(pub(crate) [u8; 8]);

impl Generation {
    /// The key in the store of the catalog's `key`.
    pub(crate) fn key(self, key: &[u8]) -> Vec<u8> {
        [&[keyspace::CATALOG], &self.0[..], key].concat()
    }

    /// Reverses [`key`](Self::key).
    pub(crate) fn split(stored: &[u8]) -> Option<(Self, &[u8])> {
        stored.get(1..)?.split_first_chunk().map(|(generation, key)| (Self(*generation), key))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Tip {
    pub(crate) cluster: Cluster,
    /// Of the last batch. Until a log has one of its own, that is the last of the log before.
    pub(crate) certificate: Option<Certificate>,
    pub(crate) height: u64,
    pub(crate) digest: Digest,
    /// Which generation has each part of the span, in order.
    pub(crate) shelves: Vec<(Span, Generation)>,
    /// The split or the absorption that was this log's last batch.
    pub(crate) ending: Option<Link>,
}

impl Tip {
    pub(crate) fn founded(genesis: &Genesis) -> Self {
        let (cluster, shelves) =
            (Cluster::founded(genesis), vec![(Span::WHOLE, Generation::default())]);
        Self {
            cluster,
            certificate: None,
            height: 0,
            digest: Digest::default(),
            shelves,
            ending: None,
        }
    }

    /// The catalog that a verified `certificate` describes for `cluster`, to be found on `shelves`.
    pub(crate) fn certified(
        cluster: Cluster,
        certificate: Certificate,
        shelves: impl IntoIterator<Item = (Span, Generation)>,
    ) -> Option<Self> {
        let (part, span) =
            (Summary::of(&certificate)?.part(cluster.view())?.clone(), cluster.view().span());
        let within =
            |(shelf, generation): (Span, _)| Some((shelf.intersection(&span)?, generation));
        Some(Self {
            cluster,
            certificate: Some(certificate),
            height: part.height,
            digest: Digest::of(&part)?,
            shelves: shelves.into_iter().filter_map(within).collect(),
            ending: None,
        })
    }

    /// The catalogs that come after this one has ended. A merge needs the `right` one's last tip.
    pub(crate) fn heirs(&self, right: Option<&Self>) -> Option<Vec<Self>> {
        let link = self.ending.as_ref()?;
        let right = right.filter(|_| link.views.len() == 1);
        let is_next =
            self.cluster.view().leads_to(right.map(|tip| tip.cluster.view()), &link.views);
        let shelves =
            || self.shelves.iter().chain(right.iter().flat_map(|tip| &tip.shelves)).copied();
        let heir = |cluster| Self::certified(cluster, link.certificate.clone(), shelves());
        let heirs: Vec<Self> = link.clusters()?.into_iter().map(heir).collect::<Option<_>>()?;
        let sum =
            |tips: &mut dyn Iterator<Item = &Self>| tips.map(|tip| tip.digest).reduce(Digest::plus);
        let is_whole = sum(&mut heirs.iter()) == sum(&mut [self].into_iter().chain(right));
        (is_next && is_whole).then_some(heirs)
    }

    /// Whether its log can go on.
    pub(crate) fn is_open(&self) -> bool {
        self.ending.is_none() && !self.cluster.view().has_yielded()
    }

    pub(crate) fn log_id(&self) -> LogId {
        self.cluster.log_id()
    }

    pub(crate) fn part(&self) -> Part {
        self.digest.part(self.cluster.view(), self.height)
    }

    pub(crate) fn write(&self, batch: &mut Batch) {
        batch.put(keyspace::of_log(keyspace::TIP, &self.log_id()), encoding::encode(self));
    }
}
