//! The UDP socket under QUIC, which also carries [circuits](super::circuits). A relay forwards packets
//! here, below QUIC, so it neither decrypts them nor slows them with a second congestion control.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};

use super::circuits::{self, Circuits, Fate};
use super::pace::Paces;
use crate::traversal::{Circuit, Probe};

/// A packet with this time to live passes one router.
const NEAR_HOPS: u32 = 2;
/// Addresses that only the default routes lead to (RFC 5737 and RFC 3849). Nothing is sent to them.
const ELSEWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];

pub(super) struct Socket {
    inner: Arc<dyn AsyncUdpSocket>,
    /// The same socket, for probes.
    plain: Mutex<UdpSocket>,
    bound: SocketAddr,
    circuits: Mutex<Circuits>,
    /// Packets that came in one buffer with those of another sender, and await a buffer of their own. The
    /// socket is not read until they have gone.
    waiting: Mutex<VecDeque<(RecvMeta, Vec<u8>)>>,
    paces: Arc<Paces>,
    pub(super) forwarded_bytes: AtomicU64,
}

impl Socket {
    pub(super) fn new(socket: UdpSocket, paces: Arc<Paces>) -> io::Result<Self> {
        Ok(Self {
            plain: socket.try_clone()?.into(),
            bound: socket.local_addr()?,
            inner: TokioRuntime.wrap_udp_socket(socket)?,
            circuits: Mutex::default(),
            waiting: Mutex::default(),
            paces,
            forwarded_bytes: 0.into(),
        })
    }

    pub(super) fn circuits(&self) -> MutexGuard<'_, Circuits> {
        lock(&self.circuits)
    }

    pub(super) fn local_addresses(&self) -> Vec<SocketAddr> {
        if !self.bound.ip().is_unspecified() {
            return vec![self.bound];
        }
        let own = |elsewhere: IpAddr| {
            let socket = UdpSocket::bind((self.bound.ip(), 0)).ok()?;
            socket.connect(self.as_bound((elsewhere, 9).into())).ok()?;
            Some(SocketAddr::new(socket.local_addr().ok()?.ip().to_canonical(), self.bound.port()))
        };
        ELSEWHERE.into_iter().filter_map(own).collect()
    }

    /// A probe that is lost only leaves the path relayed.
    pub(super) fn probe(&self, circuit: Circuit, to: SocketAddr, probe: Probe) {
        let socket = lock(&self.plain);
        let usual = socket.ttl().ok().filter(|_| probe == Probe::Near && to.is_ipv4());
        // A QUIC packet that goes out in this moment is lost, and sent again.
        usual.inspect(|_| _ = socket.set_ttl(NEAR_HOPS));
        let _ = socket.send_to(&circuits::probe(circuit), self.as_bound(to));
        usual.inspect(|usual| _ = socket.set_ttl(*usual));
    }

    /// `address` as this socket names it.
    fn as_bound(&self, address: SocketAddr) -> SocketAddr {
        match address {
            SocketAddr::V4(it) if self.bound.is_ipv6() => {
                (it.ip().to_ipv6_mapped(), it.port()).into()
            }
            _ => address,
        }
    }

    /// Forwards the packets in `buffer` that are for others, and leaves what is for QUIC.
    fn sort(
        &self,
        buffer: &mut [u8],
        meta: &mut RecvMeta,
        waiting: &mut VecDeque<(RecvMeta, Vec<u8>)>,
    ) {
        let received = *meta;
        let packets = &mut buffer[..received.len];
        let runs = self.circuits().sort(canonical(received.addr), packets, received.stride);
        meta.len = 0;
        for run in runs {
            match run.fate {
                Fate::Deliver(from) => {
                    let mut own = received;
                    (own.len, own.stride) = (run.bytes.len(), run.stride);
                    if circuits::is_stand_in(from) {
                        own.addr = self.as_bound(from);
                    }
                    if meta.len == 0 && waiting.is_empty() {
                        packets.copy_within(run.bytes, 0);
                        *meta = own;
                    } else {
                        waiting.push_back((own, packets[run.bytes].to_vec()));
                    }
                }
                Fate::Forward(to) => self.forward(to, &packets[run.bytes], run.stride, &received),
                Fate::Consumed => {}
            }
        }
    }

    /// Drops what a limit or a full buffer has no room for, as a router would.
    fn forward(&self, to: SocketAddr, packets: &[u8], stride: usize, received: &RecvMeta) {
        for contents in packets.chunks(stride * self.inner.max_transmit_segments()) {
            let transmit = Transmit {
                destination: self.as_bound(to),
                ecn: received.ecn,
                contents,
                segment_size: (contents.len() > stride).then_some(stride),
                src_ip: None,
            };
            if self.paces.admit_relayed(received.addr.ip(), contents.len())
                && self.inner.try_send(&transmit).is_ok()
            {
                self.forwarded_bytes.fetch_add(contents.len() as u64, Relaxed);
            }
        }
    }
}

impl AsyncUdpSocket for Socket {
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        if !circuits::is_stand_in(transmit.destination) {
            return self.inner.try_send(transmit);
        }
        let route = self.circuits().route(canonical(transmit.destination));
        let Some((circuit, relay)) = route else { return Ok(()) };
        let stride = transmit.segment_size.unwrap_or(transmit.contents.len());
        let (contents, stride) = circuits::labelled(circuit, transmit.contents, stride);
        self.inner.try_send(&Transmit {
            destination: self.as_bound(relay),
            contents: &contents,
            segment_size: transmit.segment_size.map(|_| stride),
            ..transmit.clone()
        })
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let waiting = &mut *lock(&self.waiting);
        if !waiting.is_empty() {
            let count = waiting.len().min(buffers.len());
            for (at, (meta, packets)) in waiting.drain(..count).enumerate() {
                buffers[at][..packets.len()].copy_from_slice(&packets);
                metas[at] = meta;
            }
            return Poll::Ready(Ok(count));
        }
        let count = ready!(self.inner.poll_recv(context, buffers, metas))?;
        for (buffer, meta) in buffers.iter_mut().zip(metas).take(count) {
            if !waiting.is_empty() || circuits::may_be_labelled(&buffer[..meta.len], meta.stride) {
                self.sort(buffer, meta, waiting);
            }
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.bound)
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

/// `address`, as IPv4 if an IPv6 socket has only mapped it.
pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
