//! DataCube's web console, which `datacube console` runs. This crate is a part of that program, and its
//! interface may change in any release.
//!
//! It listens on two ports, which are two origins to a browser. The first serves the console's own page and its
//! API, and never a stored byte. The second serves stored content, and is also an S3 gateway for links and access keys.
//!
//! | Module | Has |
//! | --- | --- |
//! | `site` | The first port: its guards, and its routes |
//! | `assets` | The page, its style and its scripts, from the `web` folder |
//! | `sessions` | Who is signed in |
//! | `api` | What the page can ask for |
//! | `network` | Whether the data is safe, in words |
//! | `content` | The second port: previews, downloads and archives |

mod api;
mod assets;
mod content;
mod network;
mod reply;
mod sessions;
mod site;

use std::io;
use std::sync::Arc;

use datacube_client::Client;
use datacube_gateway::embedded::{Tls, listen};
use datacube_gateway::{Gateway, Keys, Server};
use datacube_node::HomeDir;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::sessions::Sessions;

/// On each port. A browser opens six.
const MAX_CONNECTIONS: usize = 256;

/// How to run a [`Console`].
#[doc(hidden)]
pub struct Options {
    /// The home whose keys it uses.
    pub home: HomeDir,
    /// Whether this process runs the home's node, which other machines then cannot reach.
    pub hosts_node: bool,
    /// For the page.
    pub listener: TcpListener,
    /// For stored content.
    pub content_listener: TcpListener,
    /// For both.
    pub tls: Option<Tls>,
    /// The host names that it answers to, beside `localhost` and any address.
    pub domains: Vec<String>,
    /// The gateway that links and access keys are shown for. The default is the console's own second port.
    pub endpoint: Option<String>,
}

/// A web console for one owner.
#[doc(hidden)]
pub struct Console {
    shared: Arc<Shared>,
    listeners: [TcpListener; 2],
    tls: Option<Tls>,
}

/// What all requests share.
struct Shared {
    client: Client,
    gateway: Server,
    home: HomeDir,
    hosts_node: bool,
    sessions: Sessions,
    network: network::Watch,
    /// A permit for each archive that may be sent at once.
    archives: Arc<Semaphore>,
    port: u16,
    content_port: u16,
    domains: Vec<String>,
    endpoint: Option<String>,
}

impl Console {
    /// One for the owner of `client`.
    pub fn new(client: Client, options: Options) -> io::Result<Self> {
        let Options { home, hosts_node, listener, content_listener, tls, domains, endpoint } =
            options;
        // No one is told these keys, so only access keys work over S3.
        let gateway = Gateway::new(client.clone(), Keys::generate());
        let gateway = domains.iter().fold(gateway, |gateway, domain| gateway.with_domain(domain));
        let shared = Shared {
            client,
            gateway: gateway.into_server(),
            home,
            hosts_node,
            sessions: Sessions::new(),
            network: network::Watch::default(),
            archives: Semaphore::new(content::archive::MAX_AT_ONCE).into(),
            port: listener.local_addr()?.port(),
            content_port: content_listener.local_addr()?.port(),
            domains,
            endpoint,
        };
        Ok(Self { shared: shared.into(), listeners: [listener, content_listener], tls })
    }

    /// The token with which the owner signs in, at `/#token=TOKEN`.
    pub fn owner_token(&self) -> String {
        self.shared.sessions.owner_token().clone()
    }

    /// Serves until `stop` completes, and then gives requests in progress ten seconds to finish. Each time the owner
    /// signs out, `announce` is given the next token.
    pub async fn serve(self, stop: impl Future<Output = ()>, announce: impl Fn(&str)) {
        let Self { shared, listeners: [page, content], tls } = self;
        let stopping = CancellationToken::new();
        let site = Arc::new(site::Site(shared.clone()));
        let files = Arc::new(content::Content(shared.clone()));
        let announcing = async {
            loop {
                shared.sessions.token_changed.notified().await;
                let token = shared.sessions.owner_token().clone();
                announce(&token);
            }
        };
        tokio::join!(
            biased;
            async {
                tokio::select! {
                    biased;
                    () = stop => {}
                    () = announcing => {}
                }
                stopping.cancel();
            },
            listen(page, tls.as_ref(), MAX_CONNECTIONS, site, stopping.cancelled()),
            listen(content, tls.as_ref(), MAX_CONNECTIONS, files, stopping.cancelled()),
        );
    }
}
