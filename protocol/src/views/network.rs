//! The latest verified view of every cluster.

use std::sync::Arc;

use datacube_overlay::{Genesis, Id, Member, NetworkId, PublicKey, Settings, Span, Term};
use serde::{Deserialize, Serialize};

use super::cluster::Cluster;
use super::link::Link;

/// A network's genesis, and for every id the latest verified view that covers it.
///
/// The views need not be current. For a part of the network that this process has never dealt with,
/// the view is the one that the part had when it split off. A saved `Network` is trusted without
/// being verified again, so store it as safely as your keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(Arc<Genesis>, Arc<Vec<Cluster>>)")]
pub struct Network {
    genesis: Arc<Genesis>,
    /// Sorted by span. The spans cover the id space with no gap and no overlap.
    clusters: Arc<Vec<Cluster>>,
}

impl Network {
    /// The network as it was founded.
    pub fn new(genesis: Genesis) -> Self {
        Self { clusters: Arc::new(vec![Cluster::founded(&genesis)]), genesis: Arc::new(genesis) }
    }

    /// The network's id.
    pub fn id(&self) -> &NetworkId {
        self.clusters[0].view().network()
    }

    /// The genesis that the network was founded with.
    pub fn genesis(&self) -> &Arc<Genesis> {
        &self.genesis
    }

    /// Its clusters, in order of their spans.
    pub fn clusters(&self) -> &[Cluster] {
        &self.clusters
    }

    /// Another name for [`cluster_of`](Self::cluster_of).
    pub fn owner(&self, position: &Id) -> &Cluster {
        self.cluster_of(position)
    }

    /// The cluster that is responsible for `position`.
    pub fn cluster_of(&self, position: &Id) -> &Cluster {
        &self.clusters[self.clusters.partition_point(|c| c.view().span().last() < *position)]
    }

    /// Combines the views of `self` and `other`. Where their histories conflict, the later era
    /// wins.
    #[doc(hidden)]
    pub fn union(&self, other: &Self) -> Self {
        if self.id() == other.id() { self.with(other.clusters()) } else { self.clone() }
    }

    #[doc(hidden)]
    pub fn settings(&self) -> &Settings {
        &self.genesis.settings
    }

    #[doc(hidden)]
    pub fn member(&self, id: &Id) -> Option<&Member> {
        self.cluster_of(id).view().members().iter().find(|member| member.id == *id)
    }

    #[doc(hidden)]
    pub fn member_with(&self, key: &PublicKey) -> Option<&Member> {
        self.members().find(|member| member.contact.key == *key)
    }

    /// The members of every cluster.
    pub fn members(&self) -> impl Iterator<Item = &Member> + Clone {
        self.clusters.iter().flat_map(|cluster| cluster.view().members())
    }

    #[doc(hidden)]
    pub fn has_one_node(&self) -> bool {
        matches!(self.clusters(), [only] if only.view().members().len() == 1)
    }

    #[doc(hidden)]
    pub fn overlapping(&self, span: Span) -> impl Iterator<Item = &Cluster> {
        self.clusters.iter().filter(move |cluster| cluster.view().span().overlaps(&span))
    }

    /// The neighbours of `span`: two, or fewer in a network of fewer than three clusters.
    #[doc(hidden)]
    pub fn guardians(&self, span: Span) -> Vec<&Cluster> {
        let outside = span.borders().into_iter().filter(|border| !span.contains(border));
        let mut guardians = Vec::from_iter(outside.map(|border| self.cluster_of(&border)));
        guardians.dedup_by_key(|cluster| cluster.view().span());
        guardians
    }

    /// Verifies `link`, and returns the network after it and the terms that it ends. Returns `None`
    /// if the link's signatures are invalid or the link does not directly follow the known views.
    #[doc(hidden)]
    pub fn follow(&self, link: &Link) -> Option<(Self, Vec<Term>)> {
        let (parent, other) = self.parents(link)?;
        let next = self.trusting(link).filter(|_| link.is_sealed_by(parent, &self.genesis))?;
        let terms = [parent].into_iter().chain(other).map(|cluster| cluster.view().term());
        Some((next, terms.filter(|term| *term != link.views[0].term()).collect()))
    }

    /// The network after a link whose signatures were verified earlier, or `None` if the link does
    /// not directly follow the known views.
    #[doc(hidden)]
    pub fn trusting(&self, link: &Link) -> Option<Self> {
        let (parent, other) = self.parents(link)?;
        Some(self.with(&link.after(parent, other)?))
    }

    /// The cluster that `link` replaces, if the link is a failover.
    #[doc(hidden)]
    pub fn failed_cluster(&self, link: &Link) -> Option<&Cluster> {
        let (parent, other) = self.parents(link)?;
        link.failed_term().map(|_| other.unwrap_or(parent))
    }

    /// The clusters that overlap `span`, and their neighbours. A cluster may appear twice.
    #[doc(hidden)]
    pub fn near(&self, span: Span) -> impl Iterator<Item = &Cluster> {
        self.overlapping(span).chain(self.guardians(span))
    }

    /// The nodes that follow the log which owns `position`: that cluster's members, and the seated
    /// members of its guardians.
    #[doc(hidden)]
    pub fn followers_of(&self, position: &Id) -> impl Iterator<Item = &Member> {
        let span = self.cluster_of(position).view().span();
        let near = self.near(span).flat_map(|cluster| cluster.view().members());
        near.filter(move |member| member.is_seated() || span.contains(&member.id))
    }

    /// The network updated with `cluster`, if that is a later view of a term that is already known.
    #[doc(hidden)]
    pub fn within_term(&self, cluster: &Cluster) -> Self {
        match self.cluster_of(&cluster.view().span().first()).view().term() == cluster.view().term()
        {
            true => self.with(std::slice::from_ref(cluster)),
            false => self.clone(),
        }
    }

    /// The cluster that made `link`, and the neighbour that it absorbs or takes over, if any.
    fn parents(&self, link: &Link) -> Option<(&Cluster, Option<&Cluster>)> {
        let first = self.cluster_of(&link.views.first()?.span().first());
        let last = self.cluster_of(&link.views.last()?.span().last());
        Some(match first.view().span() == last.view().span() {
            true => (first, None),
            false if link.failed_term() == Some(first.view().term()) => (last, Some(first)),
            false => (first, Some(last)),
        })
    }

    fn with(&self, others: &[Cluster]) -> Self {
        let is_later = |other: &&Cluster| {
            let span = other.view().span();
            let epoch = other.view().epoch();
            [span.first(), span.last()]
                .iter()
                .all(|end| self.cluster_of(end).view().epoch() < epoch)
        };
        let mut clusters = Vec::from_iter(others.iter().filter(is_later).cloned());
        if clusters.is_empty() {
            return self.clone();
        }
        let spans = Vec::from_iter(clusters.iter().map(|cluster| cluster.view().span()));
        let is_kept = |own: &&Cluster| !spans.iter().any(|span| span.overlaps(&own.view().span()));
        clusters.extend(self.clusters.iter().filter(is_kept).cloned());
        clusters.sort_by_key(|cluster| cluster.view().span());
        Self::try_from((self.genesis.clone(), Arc::new(clusters))).unwrap_or_else(|_| self.clone())
    }
}

impl TryFrom<(Arc<Genesis>, Arc<Vec<Cluster>>)> for Network {
    type Error = datacube_overlay::Error;

    fn try_from(
        (genesis, clusters): (Arc<Genesis>, Arc<Vec<Cluster>>),
    ) -> Result<Self, Self::Error> {
        let spans = clusters.iter().map(|cluster| Some(cluster.view().span()));
        let is_whole = spans.reduce(|a, b| a?.join(&b?)) == Some(Some(Span::WHOLE));
        is_whole.then_some(Self { genesis, clusters }).ok_or(datacube_overlay::Error::Malformed)
    }
}
