//! Serving the requests that arrive on one stream.

use std::{io, sync::Arc, time::Duration};

use libp2p::Stream;
use tokio::sync::Semaphore;

use super::{
    Local,
    frame::{ANSWERED, Framed, Header, Hello, Pulse, REJECTED},
};
use crate::{Caller, Message, PeerId, Service, membership::Side};

/// Longer than a caller keeps an idle stream, so that it is the caller who closes it.
const IDLE_STREAM: Duration = Duration::from_secs(300);
/// How long a request or a reply may stand still.
const STALL: Duration = Duration::from_secs(30);
/// With the size limit on messages, this bounds the memory that requests take.
const BULK_REQUESTS_AT_ONCE: usize = 24;

#[derive(Clone)]
pub(super) struct Server {
    local: Arc<Local>,
    bulk_turns: Arc<Semaphore>,
}

impl Server {
    pub fn new(local: Arc<Local>) -> Self {
        Self { local, bulk_turns: Arc::new(Semaphore::new(BULK_REQUESTS_AT_ONCE)) }
    }

    pub async fn serve(self, peer: PeerId, stream: Stream) {
        let mut stream = Framed::new(stream, self.local.clone(), Pulse::new());
        if let Err(error) = self.converse(peer, &mut stream).await {
            tracing::trace!(%peer, %error, "a stream ended");
        }
    }

    async fn converse(&self, peer: PeerId, stream: &mut Framed<Stream>) -> io::Result<()> {
        let pulse = stream.pulse.clone();
        let Some(caller) = unless_stalled(&pulse, STALL, self.greet(peer, stream)).await? else {
            return Ok(());
        };
        loop {
            let header = unless_stalled(&pulse, IDLE_STREAM, stream.read_header()).await?;
            self.answer(caller, &header, stream).await?;
        }
    }

    /// Exchanges proofs. `None` if the caller may not even read.
    async fn greet(&self, peer: PeerId, stream: &mut Framed<Stream>) -> io::Result<Option<Caller>> {
        let theirs = stream.read_hello().await?;
        let ring = self.local.membership.as_ref();
        let shared = ring
            .filter(|ring| theirs == Hello::Member(ring.proof(Side::Dialer, peer, self.local.id)));
        let may_read = shared.is_some() || ring.is_some_and(|ring| !ring.charter().private);
        let greeting = match shared {
            Some(ring) => Hello::Member(ring.proof(Side::Listener, peer, self.local.id)),
            None if may_read => Hello::Stranger,
            None => Hello::Refusal,
        };
        stream.write_hello(greeting).await?;
        Ok(may_read.then_some(Caller { peer, is_member: shared.is_some() }))
    }

    async fn answer(
        &self,
        caller: Caller,
        header: &Header,
        stream: &mut Framed<Stream>,
    ) -> io::Result<()> {
        let (service, pulse) = (Service(header.tag), stream.pulse.clone());
        let _turn = match service {
            Service::RING => None,
            _ => self.bulk_turns.acquire().await.ok(),
        };
        let max_len = match caller.is_member {
            true => service.max_len(),
            false => service.max_len().min(Message::MAX_HEAD_LEN),
        };
        let request = unless_stalled(&pulse, STALL, stream.read_parts(header, max_len)).await?;
        let (tag, reply) = match self.local.handlers.dispatch(service, caller, request).await {
            Ok(reply) => (ANSWERED, reply),
            Err(rejection) => (REJECTED, Message::new(&rejection)),
        };
        unless_stalled(&pulse, STALL, stream.write_frame(tag, &reply)).await
    }
}

async fn unless_stalled<T>(
    pulse: &Pulse,
    patience: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::select! {
        biased;
        done = work => done,
        () = pulse.stopped_for(patience) => Err(io::ErrorKind::TimedOut.into()),
    }
}
