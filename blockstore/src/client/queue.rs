//! Deciding which host is asked for which block, and when.
//!
//! Wanted blocks wait in one queue. A host with room in its window takes the oldest of
//! those that it holds, so each host works at its own speed. A block that is late is also
//! asked of another holder, and one that a host lacks or garbles goes on to the next.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chordfs_chord::{CallError, Host, PeerId};
use tokio::{sync::oneshot, time::Instant};

use super::{Client, pace::Pace};
use crate::{Batch, Block, BlockHash, Error, Want, wire::Answer};

/// How often waiting blocks are checked for being late.
pub(super) const TICK: Duration = Duration::from_millis(40);
/// A block is late after this many times what another holder would take, and a tick.
const LATE_FACTOR: u32 = 3;
const BATCHES_PER_HOST: usize = 2;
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

pub(super) enum Miss {
    Popular,
    Failed(Error),
}

/// One request: each job with the place of the host among its holders.
pub(super) struct Ask {
    pub host: Host,
    pub jobs: Vec<(u64, usize)>,
    pub blocks: Vec<(BlockHash, bool)>,
    bytes: usize,
}

impl Queue {
    /// Whether a tick has passed since jobs were last handed out.
    pub fn is_due(&self) -> bool {
        self.last_dispatch.is_none_or(|last| last.elapsed() >= TICK)
    }

    pub fn batches_to_fill_paths(&self) -> usize {
        let windows: usize = self.paces.values().map(Pace::window).sum();
        // Each host needs a choice of blocks, since it holds only some of them.
        windows.div_ceil(Batch::<()>::BYTES) + BATCHES_PER_HOST * self.paces.len()
    }

    pub fn push(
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
    pub fn assign(&mut self, client: &Client) -> Vec<Ask> {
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

    pub fn settle(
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
