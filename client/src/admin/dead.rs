//! Declaring nodes dead, so that their clusters go on without waiting for the membership timeout.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_overlay::{Id, Identity, Member, Signed};
use datacube_protocol::catalog::Operation;
use datacube_protocol::messages::{GetReport, MAX_ITEMS, PushDeclarations};
use datacube_protocol::records::Declaration;
use datacube_protocol::views::{Cluster, Network};
use datacube_protocol::{Error, Level, Refusal};
use futures_util::future::{BoxFuture, join, join_all};
use tokio::time::{sleep, timeout};

use super::status::{Reports, can_vote};
use crate::client::Client;
use crate::quorum::to_error;
use crate::rpc::Peers;

/// Long enough for the members, both guardians and then the survivors to have had their turns.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(500);

/// What declaring some nodes dead would do, judged from the network as it is now.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Prognosis {
    /// The reasons not to go ahead, each a sentence: a node answers, or an acknowledged write may be
    /// lost.
    pub dangers: Vec<String>,
    /// Other things that the operator should know, each a sentence.
    pub notes: Vec<String>,
}

impl Client {
    /// What declaring `nodes` dead would do, and the reports on which that rests.
    fn foresee<'a>(
        &'a self,
        nodes: &'a [Id],
    ) -> BoxFuture<'a, Result<(Prognosis, Reports), Error>> {
        Box::pin(async move {
            self.require_level(Level::TWO, "declaring a node dead").await?;
            let network = self.survey().await;
            let dead = members(self, &network, nodes)?;
            let ((status, _), reports) =
                join(self.status(), patient_reports(self.peers(), &network, nodes)).await;
            let mut prognosis = Prognosis::default();
            for member in dead.iter().filter(|it| reports.contains_key(&it.id)) {
                prognosis.dangers.push(format!(
                    "node {} is answering, so it is not dead",
                    self.called(&member.id)
                ));
            }
            for cluster in network.clusters() {
                prognosis.add_cluster(&network, cluster, nodes, &reports);
            }
            for member in network.clusters().iter().flat_map(|it| awaited(it, nodes, &reports)) {
                prognosis.dangers.push(format!(
                    "writes would not return, since node {} does not answer either",
                    self.called(&member.id)
                ));
            }
            if status.risk.unreadable > 0 {
                prognosis.dangers.push(format!("{} of the segments and small objects cannot be read from the nodes that answer, and may be lost", status.risk.unreadable));
            }
            if !status.risk.uncounted.is_empty() {
                prognosis.notes.push("the data at risk could not be counted in full, so verify your objects afterwards".into());
            }
            Ok((prognosis, reports))
        })
    }

    /// Declares `nodes` gone for good, and waits until their clusters work without them. This needs
    /// no quorum. `admission` must be the network's admission key.
    ///
    /// Unless `is_forced`, it fails with [`Error::Declined`] if there is any
    /// [danger](Prognosis::dangers). A node that comes back all the same hands over what it has, and then leaves.
    pub fn declare_dead<'a>(
        &'a self,
        admission: &'a Identity,
        nodes: &'a [Id],
        is_forced: bool,
    ) -> BoxFuture<'a, Result<Prognosis, Error>> {
        Box::pin(async move {
            let (prognosis, reports) = self.foresee(nodes).await?;
            if !is_forced && !prognosis.dangers.is_empty() {
                return Err(Error::Declined(prognosis.dangers.join("; ")));
            }
            let network = self.network();
            let declare = |it: &Member| {
                Signed::new(
                    Declaration { node: it.id, key: it.contact.key },
                    admission,
                    network.id(),
                )
            };
            let declarations =
                Vec::from_iter(members(self, &network, nodes)?.into_iter().map(declare));
            let followers = BTreeMap::from_iter(
                nodes.iter().flat_map(|id| network.followers_of(id)).map(|it| (it.id, it)),
            );
            let request = PushDeclarations(declarations.clone());
            let (told, failures) =
                self.peers().ask_all(followers.into_values().collect(), request).await;
            if told.is_empty() {
                return Err(to_error(self.peers(), &failures));
            }

            let mut missing = network.clusters().iter().flat_map(|it| awaited(it, nodes, &reports));
            if let Some(member) = missing.next() {
                return Err(Error::Unavailable(format!(
                    "the declaration has taken effect, but there is still no quorum; start node {}, or declare it dead too",
                    self.called(&member.id)
                )));
            }
            let committed = declarations.iter().map(|it| self.until_committed(it));
            match timeout(RECOVERY_TIMEOUT, join_all(committed)).await {
                Ok(outcomes) => outcomes.into_iter().collect::<Result<(), _>>().map(|()| prognosis),
                Err(_) => Err(Error::Unavailable(
                    "the declaration has taken effect, but the other nodes have yet to take over"
                        .into(),
                )),
            }
        })
    }

    /// Returns once the dead node's cluster has a quorum, and has committed the declaration.
    async fn until_committed(&self, declaration: &Signed<Declaration>) -> Result<(), Error> {
        let operation = Operation::DeclareDead(declaration.clone());
        loop {
            let outcome = match self.locate(operation.position()).await {
                Ok(_) => self.0.session.submit(&operation).await.map(drop),
                Err(error) => Err(error),
            };
            match outcome {
                Err(Error::Unavailable(_) | Error::Refused(Refusal::OutOfStep)) => {
                    sleep(POLL).await
                }
                outcome => return outcome,
            }
        }
    }
}

impl Prognosis {
    fn add_cluster(
        &mut self,
        network: &Network,
        cluster: &Cluster,
        dead: &[Id],
        reports: &Reports,
    ) {
        let view = cluster.view();
        let name = match network.clusters().len() {
            1 => "the network".into(),
            _ => format!("cluster {}", view.label()),
        };
        let voters = view.voters().count();
        // A silent voter that is not named here may have been declared dead before, or may be next.
        let left = view
            .voters()
            .filter(|it| !dead.contains(&it.id) && can_vote(cluster, it, reports))
            .count();
        if left >= cluster.quorum() || !dead.iter().any(|id| view.span().contains(id)) {
            return;
        }
        // Every acknowledged write is on a quorum, and so on at least one of this many voters.
        let needed = voters - cluster.quorum() + 1;

        if left < needed {
            self.dangers.push(format!("{left} of the {voters} core nodes of {name} would be left, and it takes {needed} to be sure of every acknowledged write, so the latest writes may be lost"));
        }
        let survivors = view.members().iter().filter(|it| !dead.contains(&it.id));
        if network.clusters().len() == 1 && !view.is_mandate(survivors.map(|it| &it.contact.key)) {
            self.notes.push("so few nodes are left that clients of release 0.1 cannot follow the change, and need a newer release".into());
        }
    }
}

/// The silent voters of `cluster` that it would still wait for. If the declared voters alone cost
/// it its quorum, it fails over and waits for no one.
fn awaited<'a>(cluster: &'a Cluster, dead: &[Id], reports: &Reports) -> Vec<&'a Member> {
    let living = cluster.view().voters().filter(|it| !dead.contains(&it.id));
    let silent = Vec::from_iter(living.clone().filter(|it| !reports.contains_key(&it.id)));
    let up = cluster.view().voters().filter(|it| reports.contains_key(&it.id)).count();
    let is_affected = dead.iter().any(|id| cluster.view().span().contains(id));
    if is_affected && living.count() >= cluster.quorum() && up < cluster.quorum() {
        silent
    } else {
        Vec::new()
    }
}

fn members<'a>(
    client: &Client,
    network: &'a Network,
    nodes: &[Id],
) -> Result<Vec<&'a Member>, Error> {
    if !(1..=MAX_ITEMS).contains(&nodes.len()) {
        return Err(Error::Invalid(format!("name from 1 to {MAX_ITEMS} nodes")));
    }
    if network.members().all(|member| nodes.contains(&member.id)) {
        return Err(Refusal::Invalid(datacube_overlay::Error::LastNode).into());
    }
    let member = |id: &Id| {
        network.member(id).ok_or_else(|| {
            Error::Invalid(format!(
                "node {} is no longer a member of the network, so leave it out",
                client.called(id)
            ))
        })
    };
    nodes.iter().map(member).collect()
}

/// The reports of the members of the clusters of `nodes`. It waits for each as long as a call may
/// take, so that a slow node is not taken for a dead one.
async fn patient_reports(peers: &Peers, network: &Network, nodes: &[Id]) -> Reports {
    let affected = network
        .members()
        .filter(|it| nodes.iter().any(|id| network.cluster_of(id).view().span().contains(&it.id)));
    let report =
        async |it: &Member| Some((it.id, peers.call(&it.contact, GetReport).await.ok()?.0));
    join_all(affected.map(report)).await.into_iter().flatten().collect()
}
