//! Giving nodes names and sites, and finding a node by its name or the start of its id.

use datacube_overlay::{Id, Identity, Labels, Member, NodeLabel, NodeName, Signed, SiteName};
use datacube_protocol::catalog::Operation;
use datacube_protocol::messages::GetTraits;
use datacube_protocol::records::by_admission_key;
use datacube_protocol::{Error, Level};
use futures_util::future::BoxFuture;

use crate::client::Client;
use crate::rpc::{Health, Peers};

/// The fewest digits of an id that name a node. Fewer could name the wrong node by a slip.
const LEAST_DIGITS: usize = 8;

impl Client {
    /// Gives a node a name, which no other member may have, or a site, or both. It keeps whichever
    /// `labels` leaves out. `admission` must be the network's admission key.
    pub fn label_node<'a>(
        &'a self,
        admission: &'a Identity,
        node: Id,
        labels: Labels,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            self.require_level(Level::TWO, "labelling a node").await?;
            self.fetch_records().await;
            let network = self.network();
            labels.name.iter().try_for_each(|name| self.require_unused(&node, name))?;
            let admin = self.peers().admin();
            let old = admin.label(&node).map(|old| old.unverified().clone());
            if old.is_none() && labels.site.is_none() && node.needs_label() {
                return Err(Error::Invalid(
                    "the site that this node was invited with has not reached the network; give its site too".into(),
                ));
            }
            let kept = old.as_ref().map(|old| old.labels.clone()).unwrap_or_default();
            let labels = Labels::new(labels.name.or(kept.name), labels.site.or(kept.site));
            let mut label = NodeLabel::first(node, labels);
            // The time is only a floor. It makes this label replace one that could not be fetched.
            label.number = old.map_or(0, |old| old.number.saturating_add(1)).max(self.now_millis());
            let signed = Signed::new(label, admission, network.id());
            by_admission_key(&signed, network.genesis())?;
            self.0.session.submit(&Operation::Label(signed.clone())).await?;
            Ok(admin.learn_label(&signed)?)
        })
    }

    /// The site of a node, as far as this client knows. [`find_node`](Self::find_node) refreshes every
    /// site.
    pub fn node_site(&self, node: &Id) -> Option<SiteName> {
        self.peers().admin().traits().site_name(node).cloned()
    }

    /// The name of a node, as far as this client knows. [`find_node`](Self::find_node) refreshes
    /// every name.
    pub fn node_name(&self, node: &Id) -> Option<NodeName> {
        self.peers().admin().name(node)
    }

    /// The id of the node that has this name, or whose id starts with these hex digits. A node that is
    /// no longer a member is found only by its whole id, or by a name that this client remembers.
    pub async fn find_node(&self, text: &str) -> Result<Id, Error> {
        self.fetch_records().await;
        let members = Vec::from_iter(self.network().members().map(|member| member.id));
        let traits = self.peers().admin().traits();
        find(text.trim(), &members, &Vec::from_iter(traits.labels.values().map(Signed::unverified)))
    }

    /// What to call a node in a message: its name, or else the start of its id.
    #[doc(hidden)]
    pub fn called(&self, node: &Id) -> String {
        self.peers().admin().called(node)
    }

    /// Fetches the views, the settings and the labels from every node that answers.
    #[doc(hidden)]
    pub fn fetch_records(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let network = self.survey().await;
            learn_records(self.peers(), network.members().collect()).await;
        })
    }

    /// Fetches the names of `nodes`, from the members of their clusters that are known to be up.
    #[doc(hidden)]
    pub async fn fetch_names(&self, nodes: &[Id]) {
        let network = self.network();
        let peers = self.peers();
        let is_near = |member: &&Member| {
            nodes.iter().any(|id| network.cluster_of(id).view().span().contains(&member.id))
        };
        let up = network.members().filter(|it| peers.health(&it.contact.key) == Health::Up);
        learn_records(peers, up.filter(is_near).collect()).await;
    }

    /// Fails if a member other than `node` is known to have `name`.
    #[doc(hidden)]
    pub fn require_unused(&self, node: &Id, name: &NodeName) -> Result<(), Error> {
        let lower = name.as_str().to_ascii_lowercase();
        let has_it = |id: &Id| {
            self.node_name(id).is_some_and(|it| it.as_str().eq_ignore_ascii_case(&lower))
                || (lower.len() >= LEAST_DIGITS && id.to_string().starts_with(&lower))
        };
        match self.network().members().find(|member| member.id != *node && has_it(&member.id)) {
            Some(other) => Err(Error::Invalid(format!(
                "node {:.8} is called {name} already; choose another name, or rename that node with `datacube label`",
                other.id
            ))),
            None => Ok(()),
        }
    }
}

/// Learns the settings, the labels and the weights that `members` have.
pub async fn learn_records(peers: &Peers, members: Vec<&Member>) {
    let (replies, _) = peers.ask_all(members, GetTraits).await;
    replies.values().for_each(|reply| _ = peers.admin().learn_labels(reply));
    peers.admin().learn_weights(&replies, &peers.views().network());
}

fn find(text: &str, members: &[Id], labels: &[&NodeLabel]) -> Result<Id, Error> {
    let is_text = |name: &NodeName| name.as_str().eq_ignore_ascii_case(text);
    let named = labels.iter().filter(|label| label.labels.name.as_ref().is_some_and(is_text));
    let named = Vec::from_iter(named.map(|label| label.node));
    let digits = text.to_ascii_lowercase();
    let is_meant = |id: &Id| {
        named.contains(id) || (digits.len() >= LEAST_DIGITS && id.to_string().starts_with(&digits))
    };
    let mut found = Vec::from_iter(members.iter().copied().filter(is_meant));
    if found.is_empty() {
        found = named;
        found.extend(whole_id(&digits));
    }
    let is_site = |site: &SiteName| site.as_str().eq_ignore_ascii_case(text);
    let in_site = labels.iter().filter(|label| {
        members.contains(&label.node) && label.labels.site.as_ref().is_some_and(is_site)
    });
    let in_site = Vec::from_iter(in_site.map(|label| format!("{:.8}", label.node)));
    match found[..] {
        [only] => Ok(only),
        [] if !in_site.is_empty() => Err(Error::Invalid(format!(
            "{text:?} is a site, not a node; its nodes are {}",
            in_site.join(" ")
        ))),
        [] => Err(Error::Invalid(format!(
            "this network has no such node as {text:?}; give a node's name, or at least {LEAST_DIGITS} hex digits of its id, as `datacube status` shows them"
        ))),
        _ => {
            let ids = Vec::from_iter(found.iter().map(|id| format!("{id:.16}"))).join(" or ");
            Err(Error::Invalid(format!("{text:?} could mean node {ids}; give one of those ids")))
        }
    }
}

fn whole_id(digits: &str) -> Option<Id> {
    data_encoding::HEXLOWER.decode(digits.as_bytes()).ok()?.try_into().ok().map(Id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_found_only_if_the_text_can_mean_no_other() {
        let [nas, hex, twin, departed, unknown] =
            [0xaa, 0xbb, 0xcc, 0xdd, 0xee].map(|byte| Id([byte; 32]));
        let labels = [
            (nas, "nas"),
            (hex, "aaaaaaaa"),
            (twin, "attic"),
            (departed, "attic"),
            (departed, "old"),
        ]
        .map(|(id, name)| NodeLabel::first(id, Labels::new(name.parse().ok(), None)));
        for (text, expected) in [
            ("NAS", Some(nas)),
            ("AAAAAAAAA", Some(nas)),
            ("bbbbbbbb", Some(hex)),
            ("attic", Some(twin)),
            ("old", Some(departed)),
            (&unknown.to_string(), Some(unknown)),
            ("aaaaaaaa", None),
            ("bbbbbbb", None),
            ("dddddddd", None),
            ("", None),
        ] {
            assert_eq!(find(text, &[nas, hex, twin], &labels.each_ref()).ok(), expected, "{text}");
        }
    }

    #[test]
    fn a_site_given_for_a_node_is_answered_with_its_nodes() {
        let ids = [Id([0xaa; 32]), Id([0xbb; 32])];
        let labels = ids.map(|id| NodeLabel::first(id, Labels::new(None, "attic".parse().ok())));
        let error = find("Attic", &ids, &labels.each_ref()).unwrap_err().to_string();
        assert!(error.contains("its nodes are aaaaaaaa bbbbbbbb"), "{error}");
    }
}
