//! A transport that makes today's storage server pass for one of format 1: it drops whatever that
//! would neither send nor understand.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use chordfs_blockstore::{BlockHash, ItemId, Lease, SERVICE};
use chordfs_chord::{
    Addr, CallError, Caller, Handler, Host, Message, Rejection, RingId, Service, Transport,
};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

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

/// Wraps the transport of a host.
pub struct Format1 {
    inner: Arc<dyn Transport>,
    handler: Mutex<Option<Arc<dyn Handler>>>,
}

struct OldHandler(Weak<dyn Handler>);

impl Format1 {
    /// Starts filtering what passes through `inner`.
    pub fn new(inner: Arc<dyn Transport>) -> Arc<Self> {
        Arc::new(Self { inner, handler: Mutex::default() })
    }
}

/// Has `call` answer `message`, with both as format 1 would read them.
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

impl Handler for OldHandler {
    fn handle(
        &self,
        caller: Caller,
        message: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(filtered(message, move |message| async move {
            self.0.upgrade().ok_or(Rejection::Unavailable)?.handle(caller, message).await
        }))
    }
}

impl Transport for Format1 {
    fn local(&self) -> Host {
        self.inner.local()
    }

    fn call<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        patience: Duration,
    ) -> BoxFuture<'a, Result<Message, CallError>> {
        let call = move |request| self.inner.call(to, service, request, patience);
        if service == SERVICE { Box::pin(filtered(request, call)) } else { call(request) }
    }

    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>> {
        self.inner.discover(addr)
    }

    fn serve(&self, service: Service, mut handler: Weak<dyn Handler>) {
        if service == SERVICE {
            handler = Arc::downgrade(self.handler.lock().insert(Arc::new(OldHandler(handler))));
        }
        self.inner.serve(service, handler);
    }
}
