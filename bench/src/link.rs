//! A client's link to the nodes, with a given speed and delay. It is a UDP relay on loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use datacube_node::Client;
use datacube_overlay::quic::SOCKET_BUFFER_BYTES;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

/// A packet that would wait longer than this for its turn is dropped, as by a router.
const LONGEST_QUEUE: Duration = Duration::from_millis(100);
const MAX_PACKET_BYTES: usize = 1 << 16;

/// It carries packets until it is dropped.
pub(crate) struct Link {
    directions: [Arc<Direction>; 2],
    _tasks: JoinSet<()>,
}

struct Direction {
    bits_per_second: f64,
    delay: Duration,
    busy_until: Mutex<Instant>,
    carried_bytes: AtomicU64,
    packets: mpsc::UnboundedSender<Packet>,
}

struct Packet {
    arrival: Instant,
    socket: Arc<UdpSocket>,
    to: SocketAddr,
    bytes: Vec<u8>,
}

impl Link {
    /// Puts a link between `client` and every node that it knows.
    pub(crate) fn before(
        client: &Client,
        bits_per_second: f64,
        round_trip: Duration,
    ) -> Result<Self> {
        let mut tasks = JoinSet::new();
        let directions = [(); 2].map(|()| {
            let (packets, queue) = mpsc::unbounded_channel();
            tasks.spawn(deliver(queue));
            Arc::new(Direction {
                bits_per_second,
                delay: round_trip / 2,
                busy_until: Instant::now().into(),
                carried_bytes: 0.into(),
                packets,
            })
        });
        for member in client.network().clusters().iter().flat_map(|it| it.view().members()) {
            let socket = std::net::UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
            socket.set_nonblocking(true)?;
            socket2::SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
            client.reach_at(&member.contact.key, socket.local_addr()?.into());
            let node = member.contact.address.as_str().parse()?;
            tasks.spawn(relay(UdpSocket::from_std(socket)?.into(), node, directions.clone()));
        }
        Ok(Self { directions, _tasks: tasks })
    }

    /// What has crossed it so far, in both directions.
    pub(crate) fn carried_bytes(&self) -> u64 {
        self.directions.iter().map(|direction| direction.carried_bytes.load(Relaxed)).sum()
    }
}

impl Direction {
    fn send(&self, socket: &Arc<UdpSocket>, to: SocketAddr, bytes: &[u8]) {
        let (busy_until, now) =
            (&mut *self.busy_until.lock().expect("no holder panics"), Instant::now());
        if *busy_until < now + LONGEST_QUEUE {
            let sending = Duration::from_secs_f64(8.0 * bytes.len() as f64 / self.bits_per_second);
            *busy_until = now.max(*busy_until) + sending;
            self.carried_bytes.fetch_add(bytes.len() as u64, Relaxed);
            let arrival = *busy_until + self.delay;
            let _ = self.packets.send(Packet {
                arrival,
                socket: socket.clone(),
                to,
                bytes: bytes.into(),
            });
        }
    }
}

/// Passes packets between `node` and whoever else sends to `socket`.
async fn relay(socket: Arc<UdpSocket>, node: SocketAddr, [up, down]: [Arc<Direction>; 2]) {
    let (mut buffer, mut client) = (vec![0; MAX_PACKET_BYTES], None);
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        if from != node {
            client = Some(from);
            up.send(&socket, node, &buffer[..length]);
        } else if let Some(client) = client {
            down.send(&socket, client, &buffer[..length]);
        }
    }
}

async fn deliver(mut queue: mpsc::UnboundedReceiver<Packet>) {
    while let Some(Packet { arrival, socket, to, bytes }) = queue.recv().await {
        if arrival > Instant::now() {
            sleep_until(arrival).await;
        }
        let _ = socket.send_to(&bytes, to).await;
    }
}
