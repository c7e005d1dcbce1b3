//! The interface between protocols and networks: sending a request to a host and getting its reply.

mod message;
mod protocol;

use std::{net::SocketAddr, sync::Weak, time::Duration};

use chordfs_platform::ipc::SharedMemory;
use futures::future::BoxFuture;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

pub use self::{
    message::{Message, Translation},
    protocol::{Capabilities, Protocol},
};
use crate::{Addr, Host, PeerId, types::member_id::MemberId};

/// How replies from one peer are arriving.
#[derive(Clone, Copy, Debug)]
pub struct Reception {
    /// The shortest time from the start of a request to the start of its reply.
    pub round_trip: Duration,
    /// The bytes that have arrived of replies which are not complete yet.
    pub partial_bytes: usize,
}

/// Carries requests between authenticated hosts.
///
/// A request may be delivered more than once, so handlers must be idempotent.
pub trait Transport: Send + Sync + 'static {
    /// This end, as others should dial it.
    fn local(&self) -> Host;

    /// Sends `request` and waits for the reply. A call to this end itself is handled locally,
    /// without the network.
    ///
    /// The call fails once the host has been silent for `idle_timeout`. A slow transfer that still
    /// makes progress does not time out.
    fn call<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        idle_timeout: Duration,
    ) -> BoxFuture<'a, Result<Message, CallError>>;

    /// Finds out which host listens at `addr`.
    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>>;

    /// Passes requests for `service` to `handler`, until the handler is dropped.
    fn serve(&self, service: Service, handler: Weak<dyn Handler>);

    /// Whether this end can call a host that [is relayed](Host::is_relayed).
    fn uses_relays(&self) -> bool {
        false
    }

    /// Whether calls to `peer` go through a relay at present.
    fn is_relayed(&self, _peer: PeerId) -> bool {
        false
    }

    /// Whether a call to `peer` would need no handshake first.
    fn is_connected(&self, _peer: PeerId) -> bool {
        false
    }

    /// How long ago the last byte arrived from `peer`. Returns `None` if the transport does not
    /// know, as when it cannot observe partly received replies.
    fn silent_for(&self, _peer: PeerId) -> Option<Duration> {
        None
    }

    /// How replies from `peer` are arriving. Returns `None` if none has, or if the transport does not know.
    #[doc(hidden)]
    fn reception(&self, _peer: PeerId) -> Option<Reception> {
        None
    }

    /// Whether `peer` is the host of an expelled member, and so will not come back.
    fn is_expelled(&self, _peer: PeerId) -> bool {
        false
    }

    /// The member who runs `peer`, if this end knows that.
    #[doc(hidden)]
    fn member_of(&self, _peer: PeerId) -> Option<MemberId> {
        None
    }

    /// Whether `peer` runs on this machine, and so shares this end's uplink.
    fn is_on_this_machine(&self, peer: PeerId) -> bool {
        peer == self.local().id()
    }

    /// Memory from which payloads reach the host on this machine without passing through a socket.
    #[doc(hidden)]
    fn shared_memory(&self) -> Option<SharedMemory> {
        None
    }

    /// Opens a port at which other readers can reach this end, and from which it calls `tracker`.
    /// Returns the port's private addresses.
    #[doc(hidden)]
    fn open_port_towards<'a>(
        &'a self,
        _tracker: &'a Host,
    ) -> BoxFuture<'a, Result<Vec<SocketAddr>, CallError>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Connects with the reader `peer`, who is at one of `addrs` and is doing the same at this moment.
    /// Each can then call the other for [`Service::SWARM`].
    #[doc(hidden)]
    fn meet<'a>(
        &'a self,
        _peer: PeerId,
        _addrs: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<(), CallError>> {
        Box::pin(async { Err(Rejection::Unavailable.into()) })
    }
}

/// Answers the requests of one [`Service`].
pub trait Handler: Send + Sync + 'static {
    /// The reply to `request`.
    fn handle(&self, caller: Caller, request: Message)
    -> BoxFuture<'_, Result<Message, Rejection>>;
}

/// Who sent a request, as the transport has verified.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Caller {
    /// Its authenticated id.
    pub peer: PeerId,
    /// Whether it proved that it is a member of this end's ring.
    pub is_member: bool,
    /// The protocol in which the request came, and in which the reply will be read.
    pub protocol: Protocol,
    /// The capabilities that the caller has stated. A caller that speaks [`Protocol::V1`] states
    /// none.
    pub capabilities: Capabilities,
    /// The address from which its connection comes. `None` if the connection is relayed, or does not
    /// go over the network.
    pub addr: Option<SocketAddr>,
    /// Whether the caller is this very process, or reached it over the socket that only the same user
    /// can open.
    #[doc(hidden)]
    pub is_local: bool,
}

impl Caller {
    /// This end, when it calls itself.
    pub(crate) fn own(peer: PeerId, capabilities: Capabilities) -> Self {
        Self {
            peer,
            is_member: true,
            protocol: Protocol::V2,
            capabilities,
            addr: None,
            is_local: true,
        }
    }
}

/// Identifies one of the protocols that share a transport. Applications number their services from
/// 16 upwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Service(pub u8);

impl Service {
    /// Chord itself. Its requests never queue behind those of other services.
    pub(crate) const RING: Self = Self(0);
    /// Syncing the [roster](crate::group). Its requests never queue behind other services either,
    /// and they carry their own proof of membership.
    pub(crate) const ROSTER: Self = Self(2);

    /// Introducing the readers of one publication to each other.
    #[doc(hidden)]
    pub const TRACKER: Self = Self(3);
    /// Calls between readers that have [met](Transport::meet).
    #[doc(hidden)]
    pub const SWARM: Self = Self(4);
    /// Calls to a sender, which serves one friend with no ring behind it, about how the transfer goes.
    #[doc(hidden)]
    pub const SENDER: Self = Self(5);

    /// Whether its requests are small, and are exempt from queues and rate limits.
    pub(crate) fn is_upkeep(self) -> bool {
        [Self::RING, Self::ROSTER, Self::TRACKER, Self::SENDER].contains(&self)
    }

    /// Whether its handler may hold a request back until it has something to say. Such a request takes
    /// no place in a queue, and is dropped when its caller hangs up.
    pub(crate) fn holds_requests(self) -> bool {
        [Self::TRACKER, Self::SWARM, Self::SENDER].contains(&self)
    }

    /// The largest message of this service, head and payloads together.
    pub(crate) fn max_len(self) -> usize {
        if self.is_upkeep() { 128 << 10 } else { Message::MAX_LEN }
    }
}

/// A message that cannot be decoded, or that is invalid in its context.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("malformed message")]
pub struct Malformed;

/// Why a host turned a request down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    /// Only members of that host's ring may make the request.
    #[error("not a member of its ring")]
    NotMember,
    /// The host is starting or stopping, or does not run the service.
    #[error("it is not serving now")]
    Unavailable,
    /// The host could not decode the request.
    #[error("it did not understand the request")]
    Malformed,
    /// A message is over the size limits.
    #[error("the message is too large")]
    TooLarge,
}

impl From<Malformed> for Rejection {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// Why a call brought no reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// No connection could be made, or it broke.
    #[error("{0}")]
    Unreachable(String),
    /// The host stayed silent.
    #[error("no answer in time")]
    TimedOut,
    /// The host rejected the request.
    #[error(transparent)]
    Rejected(#[from] Rejection),
    /// The host's reply made no sense.
    #[error("its reply was malformed")]
    BadReply,
    /// The request was not sent, because its head could not be encoded.
    #[error("the request could not be encoded: {0}")]
    Unencodable(String),
}

impl From<Malformed> for CallError {
    fn from(_: Malformed) -> Self {
        Self::BadReply
    }
}

/// The handlers of one end of a transport.
#[derive(Default)]
pub(crate) struct Handlers(RwLock<Vec<(Service, Weak<dyn Handler>)>>);

impl Handlers {
    pub(crate) fn set(&self, service: Service, handler: Weak<dyn Handler>) {
        let mut handlers = self.0.write();
        handlers.retain(|(known, _)| *known != service);
        handlers.push((service, handler));
    }

    pub(crate) async fn dispatch(
        &self,
        service: Service,
        caller: Caller,
        request: Message,
    ) -> Result<Message, Rejection> {
        let handler = self.0.read().iter().find(|(s, _)| *s == service).map(|(_, h)| h.upgrade());
        let reply =
            handler.flatten().ok_or(Rejection::Unavailable)?.handle(caller, request).await?;
        match reply.check_can_be_sent(service) {
            Ok(()) => Ok(reply),
            Err(CallError::Rejected(rejection)) => Err(rejection),
            Err(error) => {
                tracing::error!(%error, ?service, "a handler's reply cannot be sent");
                Err(Rejection::Unavailable)
            }
        }
    }
}
