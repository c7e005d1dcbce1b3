//! Makes the current storage server act like a server of release 0.1, by dropping whatever that
//! release would neither send nor understand.

use chordfs_blockstore::{BlockHash, ItemId, Lease, SERVICE};
use chordfs_chord::{
    CallError, Caller, Capabilities, Host, Message, PeerId, Protocol, Rejection, RingId, Service,
};
use serde::{Deserialize, Serialize};

use crate::intercept::{Interceptor, Next, Reply};

#[derive(Serialize, Deserialize)]
enum Request {
    Get(Vec<(BlockHash, bool)>),
    GetCached(BlockHash),
    Records(RingId),
    Offer(Vec<(ItemId, Lease)>, bool),
    Put(Vec<(u8, Lease)>),
    Summarize(Vec<(RingId, RingId)>),
    Repair,
}

/// Passes `message` to `call`, and strips from both the request and the reply whatever release 0.1
/// would not read.
async fn filtered<E: From<Rejection>, F: Future<Output = Result<Message, E>>>(
    message: Message,
    call: impl FnOnce(Message) -> F,
) -> Result<Message, E> {
    let request: Request = message.head().map_err(Rejection::from)?;
    let reply = call(Message::with_payloads(&request, message.payloads)).await?;
    let reply = match request {
        Request::Offer(..) => reply.head::<Vec<u8>>().map(|head| Message::new(&head)),
        Request::Summarize(_) => {
            reply.head::<(Vec<(u64, u128)>, u64, u64)>().map(|head| Message::new(&head))
        }
        _ => Ok(reply),
    };
    Ok(reply.map_err(Rejection::from)?)
}

/// The interceptor for a machine that does not
/// [use relays](chordfs_chord::sim::Network::set_uses_relays), and so speaks `/chordfs/1`. The
/// machine's calls to itself never cross the network, so they are not filtered.
pub struct Format1(pub PeerId);

impl Interceptor for Format1 {
    fn outgoing<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        next: Next<'a, CallError>,
    ) -> Reply<'a, CallError> {
        if service != SERVICE || to.id() == self.0 {
            return next(request);
        }
        Box::pin(async move {
            request.exchange_in(Protocol::V1, Capabilities::NONE, |old| filtered(old, next)).await
        })
    }

    fn incoming<'a>(
        &'a self,
        caller: Caller,
        service: Service,
        request: Message,
        next: Next<'a, Rejection>,
    ) -> Reply<'a, Rejection> {
        if service != SERVICE || caller.peer == self.0 {
            return next(request);
        }
        Box::pin(filtered(request, next))
    }
}
