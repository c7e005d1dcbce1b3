//! Serving the requests that arrive on one stream.
//!
//! Members and strangers wait in separate queues, so no flood of readers holds a member up.

use std::{fs::File, io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{
    Caller, Message, PeerId, Protocol, Service,
    p2p::{
        conn::local::Local,
        duplex::Duplex,
        limits::inbound::InboundPeer,
        liveness::idle_timer::{IdleTimer, all_idle_for},
        stream::{
            frame::{ANSWERED, Header, REJECTED},
            framed::Framed,
            hello::Access,
            lending::{Borrower, Sharing},
        },
    },
};

/// The idle timeout of a stream. It is longer than a caller keeps an idle stream, so that the
/// caller closes the stream first.
const IDLE_STREAM: Duration = Duration::from_secs(400);
/// How long a hello, a request or a reply may make no progress.
const STALL: Duration = Duration::from_secs(60);
/// How many bulk requests of members, and of strangers, are served at once. Together with the size
/// limit on messages, these bound the memory that bulk requests take.
const MEMBER_PERMITS: usize = 20;
const STRANGER_PERMITS: usize = 16;
/// The permits of one connection. They are fewer than either limit above, so that one stalled
/// connection cannot take all permits.
const CONNECTION_PERMITS: usize = 12;
/// How many requests are copied out of shared memory at once. The others lose nothing by waiting there.
const BORROWED_AT_ONCE: usize = 4;
/// A permit is divided into parts, and a reply keeps only one part for each `PART_LEN` bytes. A
/// small reply on a slow path therefore holds only a fraction of a permit.
const PARTS_PER_PERMIT: usize = 32;
const PART_LEN: usize = 64 << 10;
/// The most requests from strangers that may be in progress, including those that are still
/// arriving. The stream of any further request is reset.
const MAX_STRANGER_REQUESTS: usize = 2048;
const MAX_STRANGER_REQUEST_LEN: usize = 64 << 10;

#[derive(Clone)]
pub(crate) struct RpcServer {
    local: Arc<Local>,
    shared: Arc<Queues>,
    inbound_peer: Arc<InboundPeer>,
    connection_permits: Arc<Semaphore>,
    /// Whether the traffic leaves the machine. The rate limits apply only if it does.
    is_remote: bool,
    /// Where the connection comes from, unless it is relayed or local.
    addr: Option<SocketAddr>,
}

struct Queues {
    member_permits: Semaphore,
    stranger_permits: Semaphore,
    stranger_requests: Semaphore,
    borrowed: Semaphore,
}

impl RpcServer {
    pub fn new(local: Arc<Local>) -> Self {
        let shared = Arc::new(Queues {
            member_permits: permits(MEMBER_PERMITS),
            stranger_permits: permits(STRANGER_PERMITS),
            stranger_requests: Semaphore::new(MAX_STRANGER_REQUESTS),
            borrowed: Semaphore::new(BORROWED_AT_ONCE),
        });
        Self {
            local,
            shared,
            inbound_peer: InboundPeer::new(),
            is_remote: true,
            addr: None,
            connection_permits: Arc::new(permits(CONNECTION_PERMITS)),
        }
    }

    /// The server for the streams of one more connection.
    pub fn for_connection(&self, inbound_peer: Arc<InboundPeer>, addr: Option<SocketAddr>) -> Self {
        Self {
            inbound_peer,
            addr,
            connection_permits: Arc::new(permits(CONNECTION_PERMITS)),
            ..self.clone()
        }
    }

    /// The server for one stream from this machine.
    pub fn for_local_socket(&self) -> Self {
        Self { is_remote: false, ..self.for_connection(InboundPeer::new(), None) }
    }

    pub async fn serve(self, peer: PeerId, stream: Box<dyn Duplex>) {
        self.serve_sharing(peer, stream, None).await;
    }

    /// Like [`serve`](Self::serve), for a caller that may lend its payloads in `memory`.
    pub async fn serve_sharing(self, peer: PeerId, stream: Box<dyn Duplex>, memory: Option<File>) {
        let mut stream =
            Framed::new(stream, self.local.clone(), self.inbound_peer.flow.clone(), Protocol::V2);
        stream.sharing = memory.map_or(Sharing::None, |file| Sharing::Borrows(Borrower(file)));
        stream.compressor = self.is_remote.then(|| self.inbound_peer.compressor.clone());
        if let Err(error) = self.converse(peer, &mut stream).await {
            tracing::trace!(%peer, %error, "a stream ended");
        }
    }

    async fn converse(&self, peer: PeerId, stream: &mut Framed) -> io::Result<()> {
        let idle_timer = stream.idle_timer.clone();
        let greeting =
            stream.greet(peer, |standing| self.inbound_peer.set_standing(Some(standing)));
        let timers = [&idle_timer, &self.inbound_peer.flow.bulk];
        let Some((access, capabilities)) = unless_stalled(&timers, STALL, greeting).await? else {
            return Ok(());
        };
        let caller = Caller {
            peer,
            is_member: matches!(access, Access::Member(_)),
            protocol: stream.protocol,
            capabilities,
            addr: self.addr,
            is_local: !self.is_remote,
        };
        loop {
            stream.is_bulk = false;
            let header = unless_stalled(&[&idle_timer], IDLE_STREAM, stream.read_header()).await?;
            let is_allowed = match access {
                Access::Roster => Service(header.tag) == Service::ROSTER,
                Access::Read => true,
                Access::Member(standing) => self.local.admits(standing),
            };
            if !is_allowed {
                return Err(io::ErrorKind::PermissionDenied.into());
            }
            self.answer(caller, &header, stream).await?;
        }
    }

    async fn answer(&self, caller: Caller, header: &Header, stream: &mut Framed) -> io::Result<()> {
        let service = Service(header.tag);
        let idle_timer = stream.idle_timer.clone();
        // A stream that waits behind the connection's other transfers has not stalled.
        let timers = [&idle_timer, &self.inbound_peer.flow.bulk];
        stream.is_bulk = self.is_remote && !service.is_upkeep();
        let _turn = if header.is_lent() { self.shared.borrowed.acquire().await.ok() } else { None };
        let (request, mut permit, _place);
        if caller.is_member && !service.holds_requests() {
            // Take the permit before reading, because a member's request may be large.
            permit = self.permit(service, &self.shared.member_permits).await;
            let reading = stream.read_parts(header, service.max_len());
            request = unless_stalled(&timers, STALL, reading).await?;
        } else {
            _place = self.shared.stranger_requests.try_acquire().map_err(io::Error::other)?;
            let reading = stream.read_parts(header, MAX_STRANGER_REQUEST_LEN);
            request = unless_stalled(&timers, STALL, reading).await?;
            permit = tokio::select! {
                biased;
                permit = self.permit(service, &self.shared.stranger_permits) => permit,
                // While waiting for the permit, the stranger has hung up or has sent more bytes,
                // which would pile up unread.
                _ = stream.read_header() => return Err(io::ErrorKind::InvalidData.into()),
            };
        }
        let handled = tokio::select! {
            biased;
            handled = self.local.handlers.dispatch(service, caller, request) => handled,
            _ = stream.read_header(), if service.holds_requests() => return Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let (tag, reply) = match handled {
            Ok(reply) => (ANSWERED, reply),
            Err(rejection) => (REJECTED, Message::new(&rejection)),
        };
        let spare_parts = PARTS_PER_PERMIT.saturating_sub(reply.len().div_ceil(PART_LEN));
        permit.iter_mut().flatten().for_each(|permit| drop(permit.split(spare_parts)));
        unless_stalled(&timers, STALL, stream.write_frame(tag, &reply)).await
    }

    /// Waits for a permit in `queue`. Ring upkeep needs none. Nor does a service that holds requests
    /// back, because its handler bounds its own replies.
    async fn permit<'a>(
        &'a self,
        service: Service,
        queue: &'a Semaphore,
    ) -> Option<[SemaphorePermit<'a>; 2]> {
        if service.is_upkeep() || service.holds_requests() {
            return None;
        }
        let whole = |permits: &'a Semaphore| permits.acquire_many(PARTS_PER_PERMIT as u32);
        Some([whole(&self.connection_permits).await.ok()?, whole(queue).await.ok()?])
    }
}

fn permits(count: usize) -> Semaphore {
    Semaphore::new(count * PARTS_PER_PERMIT)
}

async fn unless_stalled<T>(
    timers: &[&IdleTimer],
    idle_timeout: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::select! {
        biased;
        done = work => done,
        () = all_idle_for(timers, idle_timeout) => Err(io::ErrorKind::TimedOut.into()),
    }
}
