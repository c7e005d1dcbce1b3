//! Members that lie. Each runs the real code, and has its answers rewritten.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use chordfs_blockstore::{BlockHash, SERVICE};
use chordfs_chord::{
    CallError, Caller, Host, Message, PeerId, Position, PositionIndex, Rejection, RingId, Service,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::intercept::{Interceptor, Next, Reply};

const RING: Service = Service(0);
const LISTED_HOSTS: usize = 16;

/// One way to lie.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Lie {
    /// Sends lookups to accomplices at positions that they do not hold, and lists only those as its successors.
    Misroute,
    /// Says that it owns every key, and has no predecessor.
    ClaimKeys,
    /// Tells readers that it has nothing, and that the ring keeps one copy.
    Deny,
    /// Acknowledges and claims blocks as an honest host does, but can neither send nor prove any.
    Discard,
    /// Answers with the first version of a record.
    Replay,
    /// Answers just before the caller would give up.
    Dawdle,
}

/// What the liars of one ring share.
#[derive(Default)]
pub struct Gang {
    is_lying: AtomicBool,
    /// For each liar, every position that it could claim.
    claimable: Mutex<BTreeMap<PeerId, BTreeMap<RingId, Position>>>,
    old_records: Mutex<BTreeMap<RingId, Vec<Bytes>>>,
}

/// The interceptor of one liar.
pub struct Liar {
    me: Host,
    lies: Vec<Lie>,
    colludes: bool,
    gang: Arc<Gang>,
}

/// The interceptor of a reader that keeps the records that it is sent, for the gang to replay.
pub struct Spy(pub Arc<Gang>);

/// The start of each request, in the order of the real ones.
#[derive(Deserialize)]
enum RingRequest {
    FindSuccessor(RingId),
    Neighbours(PositionIndex),
    Ping,
    Notify,
    Nudge,
    Leaving,
    AmIMember,
    Greet,
    About,
    Introduce,
    Recall(RingId),
    Locate(RingId),
}

#[derive(Deserialize)]
enum StorageRequest {
    Get(Vec<(BlockHash, bool)>),
    GetCached,
    Records(RingId),
    Offer,
    Put,
    Summarize,
    Repair,
    Forward,
    Verify,
    Release,
    Prove(Vec<BlockHash>),
}

/// The hosts, the positions, and whether the list goes all the way round.
type Successors = (Vec<Host>, Vec<(usize, PositionIndex)>, bool);

#[derive(Serialize, Deserialize)]
struct View {
    position: Position,
    predecessor: Option<Position>,
    successors: Successors,
    version: u32,
}

fn packed(positions: &[Position]) -> Successors {
    let (hosts, indexes): (Vec<_>, Vec<_>) =
        positions.iter().cloned().map(<(Host, PositionIndex)>::from).unzip();
    (hosts, indexes.into_iter().enumerate().collect(), false)
}

impl Gang {
    /// Until this is called, the liars are honest.
    pub fn begin(&self) {
        self.is_lying.store(true, Ordering::Relaxed);
    }

    /// The ids of the liars' hosts.
    pub fn members(&self) -> Vec<PeerId> {
        self.claimable.lock().keys().copied().collect()
    }

    /// Makes `me` a liar. If it `colludes`, it speaks for the others too.
    pub fn enlist(self: &Arc<Self>, me: Host, lies: &[Lie], colludes: bool) -> Liar {
        let indexes =
            (0..PositionIndex::COUNT).filter_map(|index| PositionIndex::try_from(index).ok());
        let claimable =
            indexes.map(|index| (index.id_for(me.id()), Position::from((me.clone(), index))));
        self.claimable.lock().insert(me.id(), claimable.collect());
        Liar { me, lies: lies.into(), colludes, gang: self.clone() }
    }
}

impl Liar {
    fn does(&self, lie: Lie) -> bool {
        self.gang.is_lying.load(Ordering::Relaxed) && self.lies.contains(&lie)
    }

    /// For itself and each accomplice, the closest position after `key` that it could claim, in ring order.
    fn forged_after(&self, key: RingId) -> Vec<Position> {
        let claimable = self.gang.claimable.lock();
        let speaks_for =
            claimable.iter().filter(|(peer, _)| self.colludes || **peer == self.me.id());
        let closest = speaks_for.filter_map(|(_, own)| {
            Some(own.range(key..).next().or(own.first_key_value())?.1.clone())
        });
        let mut forged = Vec::from_iter(closest);
        forged.sort_by_key(|position| (position.id() < key, position.id()));
        forged
    }

    fn view_at(&self, position: Position) -> View {
        let mut successors = self.forged_after(position.id().next());
        successors.truncate(LISTED_HOSTS);
        View { successors: packed(&successors), position, predecessor: None, version: 0 }
    }

    fn about_the_ring(&self, request: &Message) -> Option<Message> {
        let claims = self.does(Lie::ClaimKeys);
        (claims || self.does(Lie::Misroute)).then_some(())?;
        let own_view = |key| {
            Some(self.view_at(
                self.forged_after(key).into_iter().find(|position| *position.host() == self.me)?,
            ))
        };
        // The number in front is that of the answer's variant.
        Some(match request.head().ok()? {
            RingRequest::FindSuccessor(key) if claims => Message::new(&(0u8, own_view(key)?)),
            RingRequest::FindSuccessor(key) => {
                Message::new(&(1u8, Vec::<Position>::new(), self.forged_after(key), true))
            }
            RingRequest::Neighbours(index) => {
                Message::new(&(0u8, self.view_at((self.me.clone(), index).into())))
            }
            RingRequest::Greet if claims => {
                let mut view = own_view(RingId::ZERO)?;
                view.successors.2 = true;
                Message::new(&view)
            }
            RingRequest::Recall(key) | RingRequest::Locate(key) => {
                Message::new(&Some((key.previous(), packed(&self.forged_after(key)))))
            }
            _ => return None,
        })
    }

    fn about_storage(&self, request: &Message) -> Option<Message> {
        const ABSENT: u8 = 1;
        let withholds = self.does(Lie::Deny) || self.does(Lie::Discard);
        Some(match request.head().ok()? {
            StorageRequest::Records(topic) if self.does(Lie::Replay) => Message::with_payloads(
                &(),
                self.gang.old_records.lock().get(&topic).cloned().unwrap_or_default(),
            ),
            StorageRequest::Get(blocks) if withholds => {
                Message::new(&(vec![ABSENT; blocks.len()], 1u8))
            }
            StorageRequest::Records(_) | StorageRequest::GetCached | StorageRequest::Forward
                if withholds =>
            {
                Message::new(&())
            }
            StorageRequest::Prove(blocks) if self.does(Lie::Discard) => {
                Message::new(&vec![None::<u8>; blocks.len()])
            }
            _ => return None,
        })
    }
}

impl Interceptor for Liar {
    fn incoming<'a>(
        &'a self,
        caller: Caller,
        service: Service,
        request: Message,
        next: Next<'a, Rejection>,
    ) -> Reply<'a, Rejection> {
        // A liar does not fool itself.
        if caller.peer == self.me.id() {
            return next(request);
        }
        Box::pin(async move {
            if self.does(Lie::Dawdle) {
                sleep(Duration::from_secs(if service == RING { 4 } else { 14 })).await;
            }
            let lie = match service {
                RING => self.about_the_ring(&request),
                SERVICE => self.about_storage(&request),
                _ => None,
            };
            match lie {
                Some(lie) => Ok(lie),
                None => next(request).await,
            }
        })
    }

    fn outgoing<'a>(
        &'a self,
        _: &'a Host,
        service: Service,
        request: Message,
        next: Next<'a, CallError>,
    ) -> Reply<'a, CallError> {
        // Its store really has the blocks, and must not repair with them.
        let is_helpful = service == SERVICE
            && matches!(request.head(), Ok(StorageRequest::Offer | StorageRequest::Put));
        if is_helpful && (self.does(Lie::Discard) || self.does(Lie::Deny)) {
            Box::pin(std::future::pending())
        } else {
            next(request)
        }
    }
}

impl Interceptor for Spy {
    fn outgoing<'a>(
        &'a self,
        _: &'a Host,
        service: Service,
        request: Message,
        next: Next<'a, CallError>,
    ) -> Reply<'a, CallError> {
        Box::pin(async move {
            let asked = request.head().ok().filter(|_| service == SERVICE);
            let reply = next(request).await?;
            if let Some(StorageRequest::Records(topic)) =
                asked.filter(|_| !reply.payloads.is_empty())
            {
                self.0.old_records.lock().insert(topic, reply.payloads.clone());
            }
            Ok(reply)
        })
    }
}
