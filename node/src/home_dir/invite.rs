//! Inviting owners and nodes, and choosing where a new node goes.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_client::Environment;
use datacube_client::home_dir::files;
use datacube_overlay::{Guest, Id, Invitation, Labels, SiteName, encoding, positions};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Error, Level, Refusal};
use tokio::time::timeout;

use super::home::HomeDir;
use super::setup::RECORDS_TIMEOUT;

/// The positions in the invitations that may still be used. It holds no secret, and losing it only
/// makes the next positions less even.
const FILE: &str = "invited";
const PREFIX: &str = "dcinvited";
const VERSION: u16 = 1;

/// Each position, with its site and the time since 1970 at which its invitation expires.
type Invited = BTreeMap<Id, (Option<SiteName>, Duration)>;

impl HomeDir {
    /// Issues an invitation for `guest` that can be used once, and expires after `valid_for`. No
    /// node needs to be up.
    pub fn invite(&self, guest: Guest, valid_for: Duration) -> Result<Invitation, Error> {
        let network = self.owner_home.require_network()?;
        let admission = self.owner_home.admission_key(&network)?;
        let environment = Environment::system();
        let expires =
            environment.wall_clock().saturating_add(valid_for).as_secs().saturating_add(1);
        // The latest view is the one whose voters are likeliest to be there still.
        let views = network.clusters().iter().map(Cluster::view);
        let latest = views.max_by_key(|view| view.epoch()).expect("a network has a cluster");
        let invitation =
            Invitation::issue(&admission, latest, guest, expires, environment.random());
        Ok(invitation.via_public(network.members().map(|member| &member.contact)))
    }

    /// Like [`invite`](Self::invite), for a node with these `labels`. Unless a `position` is given, the
    /// node gets one that keeps the clusters even in size and mixed in sites.
    ///
    /// A name or a site needs protocol level 2. No node needs to be up, if this home directory knows
    /// that the network has that.
    pub async fn invite_node(
        &self,
        labels: Labels,
        position: Option<Id>,
        valid_for: Duration,
    ) -> Result<Invitation, Error> {
        let admission = self.owner_home.admission_key(&self.owner_home.require_network()?)?;
        if !labels.is_empty() {
            let connection = self.connect().await?;
            let _ = timeout(RECORDS_TIMEOUT, connection.fetch_records()).await;
            let nobody = Id([0; 32]);
            let checked =
                connection.require_level(Level::TWO, "labelling a node").await.and_then(|()| {
                    labels.name.iter().try_for_each(|name| connection.require_unused(&nobody, name))
                });
            connection.close().await.and(checked)?;
        }
        let environment = Environment::system();
        let mut invited = self.invited();
        invited.retain(|_, (_, expires)| *expires > environment.wall_clock());
        let position = match position {
            Some(position) => position,
            None => positions::choose(
                &self.taken(&invited)?,
                labels.site.as_ref(),
                Id(environment.random()),
            ),
        };
        let mut invitation = self.invite(Guest::Node(position), valid_for)?;
        let site = labels.site.clone();
        if !labels.is_empty() {
            invitation = invitation.labelled(&admission, labels).map_err(Refusal::Invalid)?;
        }
        invited.insert(
            invitation.grant().position(),
            (site, environment.wall_clock().saturating_add(valid_for)),
        );
        if let Err(error) =
            files::replace(&self.path().join(FILE), &encoding::to_token(PREFIX, VERSION, &invited))
        {
            tracing::debug!("the invited positions could not be saved: {error}");
        }
        Ok(invitation)
    }

    fn invited(&self) -> Invited {
        let text = files::read_text(&self.path().join(FILE)).ok().flatten();
        text.and_then(|text| encoding::from_token(PREFIX, VERSION, &text).ok()).unwrap_or_default()
    }

    /// The position and the site of every member, and of every node that is expected.
    fn taken(&self, invited: &Invited) -> Result<Vec<(Id, Option<SiteName>)>, Error> {
        let mut taken =
            BTreeMap::from_iter(invited.iter().map(|(id, (site, _))| (*id, site.clone())));
        for member in self.owner_home.require_network()?.members() {
            taken.entry(member.id).or_default();
        }
        for signed in &self.owner_home.records().labels {
            let label = signed.unverified();
            taken.entry(label.node).and_modify(|site| site.clone_from(&label.labels.site));
        }
        Ok(taken.into_iter().collect())
    }
}
