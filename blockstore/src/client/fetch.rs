//! Fetching blocks from all of their holders at once.
//!
//! Wanted blocks wait in one queue. A host with room in its window takes the oldest of
//! those that it holds, so each host works at its own speed. A block that is late is also
//! asked of another holder, and one that a host lacks or garbles goes on to the next.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use chordfs_chord::{CallError, Host, Message, PeerId};
use futures::future::join_all;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout},
};

use super::{Client, pace::Pace};
use crate::{
    Batch, Block, BlockHash, Error, Want, offload,
    wire::{Answer, Got, Request, SERVICE},
};

/// How often waiting blocks are checked for being late.
const TICK: Duration = Duration::from_millis(40);
/// A block is late after this many times what another holder would take, and a tick.
const LATE_FACTOR: u32 = 3;
/// A cache is a convenience, and is not waited for like a holder.
const CACHE_PATIENCE: Duration = Duration::from_secs(3);
const MAX_PACES: usize = 1024;

#[derive(Default)]
pub(super) struct Queue {
    jobs: BTreeMap<u64, Job>,
    next_job: u64,
    paces: BTreeMap<PeerId, Pace>,
    last_dispatch: Option<Instant>,
}

struct Job {
    want: Want,
    hosts: Arc<[Host]>,
    has_cache: bool,
    /// A bit for each of `hosts` that has been asked.
    tried: u32,
    in_flight: u8,
    asked_at: Instant,
    /// Whether one of the first k hosts has answered without the block.
    is_denied: bool,
    failure: Option<CallError>,
    reply: oneshot::Sender<Result<Block, Miss>>,
}

enum Miss {
    Popular,
    Failed(Error),
}

/// One request: each job with the place of the host among its holders.
struct Ask {
    host: Host,
    jobs: Vec<(u64, usize)>,
    blocks: Vec<(BlockHash, bool)>,
    bytes: usize,
}

impl Client {
    /// Fetches and verifies `wants`, and returns them in order.
    pub async fn get(&self, wants: &[Want]) -> Result<Vec<Block>, Error> {
        let mut blocks = vec![None; wants.len()];
        if let Some(store) = &self.0.local {
            let wants = wants.to_vec();
            blocks = store
                .run(move |store| wants.iter().map(|want| read_within(store, want)).collect())
                .await;
        }
        // The second pass is for a stale list of holders, or a cache that did not deliver.
        for is_last_pass in [false, true] {
            let lacking: Vec<_> = (0..wants.len()).filter(|at| blocks[*at].is_none()).collect();
            let found =
                self.fetch(lacking.iter().map(|at| wants[*at]).collect(), !is_last_pass).await?;
            for (at, found) in lacking.into_iter().zip(found) {
                match found {
                    Ok(block) => blocks[at] = Some(block),
                    Err(Miss::Failed(error)) if is_last_pass => {
                        blocks[at] = Some(self.get_unlisted(wants[at]).await.ok_or(error)?);
                    }
                    Err(Miss::Failed(_)) => self.ring().clear_cache(),
                    Err(Miss::Popular) => {}
                }
            }
        }
        blocks
            .into_iter()
            .zip(wants)
            .map(|(block, want)| block.ok_or(Error::Missing(want.hash)))
            .collect()
    }

    /// Fetches a block from its holders, however popular it is.
    pub(crate) async fn get_from_holders(&self, hash: BlockHash) -> Option<Block> {
        self.fetch(vec![Want { hash, max_len: Block::MAX_LEN }], false).await.ok()?.pop()?.ok()
    }

    /// The last resort, in case a host has lied about who the holders are.
    async fn get_unlisted(&self, want: Want) -> Option<Block> {
        let hosts = Some(self.unlisted_holders(want.hash.position()).await)
            .filter(|hosts| !hosts.is_empty())?;
        let outcome = self.0.queue.lock().push(want, hosts.into(), false);
        self.drive(outcome).await.ok()?.ok()
    }

    async fn fetch(
        &self,
        wants: Vec<Want>,
        may_use_cache: bool,
    ) -> Result<Vec<Result<Block, Miss>>, Error> {
        let holders = self.holders(wants.iter().map(|want| want.hash.position()).collect()).await?;
        let mut outcomes = Vec::new();
        for (want, (lookup, hosts)) in wants.into_iter().zip(holders) {
            // In a ring that one list covers, every host is a holder of something.
            let cache = lookup
                .first_hop(want.hash.position())
                .filter(|_| may_use_cache && !lookup.is_whole_ring())
                .cloned();
            let outcome = self.0.queue.lock().push(want, hosts, cache.is_some());
            outcomes.push(async move {
                match (outcome.await.unwrap_or(Err(Miss::Popular)), cache) {
                    (Err(Miss::Popular), Some(cache)) => {
                        self.get_cached(&cache, want).await.ok_or(Miss::Popular)
                    }
                    (outcome, _) => outcome,
                }
            });
        }
        Ok(self.drive(join_all(outcomes)).await)
    }

    /// Keeps the queue moving until `outcome`, which waits on jobs in it, is there.
    async fn drive<T>(&self, outcome: impl Future<Output = T>) -> T {
        self.dispatch();
        let mut outcome = std::pin::pin!(outcome);
        loop {
            if let Ok(outcome) = timeout(TICK, &mut outcome).await {
                return outcome;
            }
            if self.0.queue.lock().last_dispatch.is_none_or(|last| last.elapsed() >= TICK) {
                self.dispatch();
            }
        }
    }

    async fn get_cached(&self, cache: &Host, want: Want) -> Option<Block> {
        let request = Message::new(&Request::GetCached { hash: want.hash });
        let data =
            self.ring().call(cache, SERVICE, request, CACHE_PATIENCE).await.ok()?.payloads.pop()?;
        let block = offload(|| Block::new(data)).await;
        (block.hash() == want.hash && block.data().len() <= want.max_len).then_some(block)
    }

    /// Sends whatever can be sent now.
    fn dispatch(&self) {
        let asks = self.0.queue.lock().assign(self);
        for ask in asks {
            tokio::spawn(self.clone().ask(ask));
        }
    }

    async fn ask(self, mut ask: Ask) {
        let started = Instant::now();
        let reply =
            self.call(&ask.host, &Request::Get { blocks: std::mem::take(&mut ask.blocks) }).await;
        let delay = reply.is_ok().then(|| started.elapsed());
        let answers = match reply.and_then(|reply| Ok((reply.head::<Got>()?, reply.payloads))) {
            Ok((got, _))
                if got.answers.len() != ask.jobs.len() || got.answers[0] == Answer::Later =>
            {
                Err(CallError::BadReply)
            }
            Ok((got, payloads)) => {
                self.learn_replicas(&got);
                Ok(offload(|| hash_payloads(got.answers, payloads)).await)
            }
            Err(error) => Err(error),
        };
        self.0.queue.lock().settle(&ask, delay, answers, self.replicas().into());
        self.dispatch();
    }
}

fn read_within(store: &crate::Store, want: &Want) -> Option<Block> {
    store.get(want.hash).ok()?.filter(|block| block.data().len() <= want.max_len)
}

fn hash_payloads(answers: Vec<Answer>, payloads: Vec<Bytes>) -> Vec<(Answer, Option<Block>)> {
    let mut blocks = payloads.into_iter().map(Block::new);
    answers
        .into_iter()
        .map(|answer| (answer, (answer == Answer::Sent).then(|| blocks.next()).flatten()))
        .collect()
}

impl Queue {
    fn push(
        &mut self,
        want: Want,
        hosts: Arc<[Host]>,
        has_cache: bool,
    ) -> oneshot::Receiver<Result<Block, Miss>> {
        let (reply, outcome) = oneshot::channel();
        let want = Want { max_len: want.max_len.min(Block::MAX_LEN), ..want };
        let job = Job {
            want,
            hosts,
            has_cache,
            tried: 0,
            in_flight: 0,
            asked_at: Instant::now(),
            is_denied: false,
            failure: None,
            reply,
        };
        self.jobs.insert(self.next_job, job);
        self.next_job += 1;
        outcome
    }

    /// Hands waiting and late jobs to hosts that have room.
    fn assign(&mut self, client: &Client) -> Vec<Ask> {
        let (now, replicas) = (Instant::now(), usize::from(client.replicas()));
        let salt = usize::from(client.ring().transport().local().id().public_key()[0]);
        self.last_dispatch = Some(now);
        self.jobs.retain(|_, job| !job.reply.is_closed());
        if self.paces.len() > MAX_PACES {
            self.paces.retain(|_, pace| !pace.is_idle());
        }
        let (mut gathering, mut asks) = (BTreeMap::<PeerId, Ask>::new(), Vec::new());
        let mut suspects = BTreeMap::new();
        for (id, job) in &mut self.jobs {
            if job.in_flight > 0 && now - job.asked_at < TICK {
                continue;
            }
            let is_suspect =
                |peer| *suspects.entry(peer).or_insert_with(|| client.ring().is_suspect(peer));
            let options = job.candidates(replicas, is_suspect).filter_map(|nth| {
                let pace = self.paces.entry(job.hosts[nth].id()).or_default();
                let is_due = job.in_flight == 0
                    || now - job.asked_at > pace.delay_for(job.want.max_len) * LATE_FACTOR + TICK;
                // The salt spreads clients over holders of which they know nothing yet.
                (is_due && pace.has_room()).then(|| (pace.delay(), (nth + salt) % replicas, nth))
            });
            let Some((_, _, nth)) = options.min() else { continue };
            (job.tried, job.in_flight, job.asked_at) =
                (job.tried | 1 << nth, job.in_flight + 1, now);
            let host = &job.hosts[nth];
            let ask = gathering.entry(host.id()).or_insert_with(|| Ask {
                host: host.clone(),
                jobs: Vec::new(),
                blocks: Vec::new(),
                bytes: 0,
            });
            ask.jobs.push((*id, nth));
            ask.blocks.push((job.want.hash, job.has_cache));
            ask.bytes += job.want.max_len;
            let pace = self.paces.entry(host.id()).or_default();
            if ask.bytes >= pace.request_bytes() || ask.jobs.len() >= Batch::<()>::COUNT {
                pace.start(ask.bytes);
                asks.extend(gathering.remove(&host.id()));
            }
        }
        for (peer, ask) in gathering {
            self.paces.entry(peer).or_default().start(ask.bytes);
            asks.push(ask);
        }
        asks
    }

    fn settle(
        &mut self,
        ask: &Ask,
        delay: Option<Duration>,
        answers: Result<Vec<(Answer, Option<Block>)>, CallError>,
        replicas: usize,
    ) {
        self.paces.entry(ask.host.id()).or_default().finish(ask.bytes, delay);
        let mut answers = answers.map(Vec::into_iter);
        for (id, nth) in &ask.jobs {
            let answer = answers.as_mut().map(Iterator::next);
            let Some(job) = self.jobs.get_mut(id) else { continue };
            job.in_flight -= 1;
            let mut outcome = None;
            match answer {
                Ok(Some((_, Some(block)))) if block.hash() == job.want.hash => {
                    let fits = block.data().len() <= job.want.max_len;
                    outcome = Some(if fits {
                        Ok(block)
                    } else {
                        Err(Miss::Failed(Error::Oversized(block.hash())))
                    });
                }
                Ok(Some((Answer::Later, _))) => job.tried &= !(1 << nth),
                Ok(Some((Answer::Popular, _))) if job.has_cache => {
                    outcome = Some(Err(Miss::Popular))
                }
                Ok(_) => job.is_denied |= *nth < replicas,
                Err(error) => job.failure = Some(error.clone()),
            }
            if let Some(outcome) = outcome.or_else(|| job.give_up().map(Err))
                && let Some(job) = self.jobs.remove(id)
            {
                let _ = job.reply.send(outcome);
            }
        }
    }
}

impl Job {
    fn untried(&self) -> impl Iterator<Item = usize> + use<> {
        let tried = self.tried;
        (0..self.hosts.len().min(u32::BITS as usize)).filter(move |nth| tried & 1 << nth == 0)
    }

    /// Whom to ask next: any of the k holders, then the later hosts one by one, where a
    /// full or newly displaced holder's blocks are, and hosts that have just failed last.
    fn candidates<F: FnMut(PeerId) -> bool>(
        &self,
        replicas: usize,
        mut is_suspect: F,
    ) -> impl Iterator<Item = usize> + use<F> {
        let mut chosen = 0u32;
        for nth in self.untried() {
            if chosen != 0 && nth >= replicas {
                break;
            }
            chosen |= u32::from(!is_suspect(self.hosts[nth].id())) << nth;
        }
        self.untried().filter(move |nth| chosen == 0 || chosen & 1 << nth != 0)
    }

    fn give_up(&mut self) -> Option<Miss> {
        (self.in_flight == 0 && self.untried().next().is_none()).then(|| {
            Miss::Failed(match self.failure.take().filter(|_| !self.is_denied) {
                Some(failure) => Error::Ring(failure.into()),
                None => Error::Missing(self.want.hash),
            })
        })
    }
}
