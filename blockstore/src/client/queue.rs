//! Deciding which host is asked for which block, and when.
//!
//! Wanted blocks wait in one queue. A host with room in its window takes the oldest of
//! those that it holds, so each host works at its own speed. A block that is late gets a hedged
//! request to another holder, and one that a host lacks or garbles goes on to the next.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chordfs_chord::{CallError, Host, PeerId};
use tokio::{sync::oneshot, time::Instant};

use super::{BlockClient, downlink::Downlink, fetch_window::FetchWindow};
use crate::{Batch, Block, BlockHash, Error, Want, wire::Answer};

/// How often waiting blocks are checked for being late.
pub(super) const TICK: Duration = Duration::from_millis(40);
/// A block is late after this many times what another holder would take, and a tick.
const LATE_FACTOR: u32 = 3;
/// A block gets at least this long while its host's bytes are arriving, and the second while those of
/// others fill this end's link. A hedged request would only fill it further.
const LATE_WHILE_ARRIVING: Duration = Duration::from_millis(1500);
const LATE_ON_FULL_LINK: Duration = Duration::from_secs(4);
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// A relay pays for what it carries, so a relayed holder gets only blocks that have waited this long
/// for a direct one.
const WAIT_FOR_DIRECT_HOLDER: Duration = Duration::from_secs(3);
/// Jobs go out in order of their numbers, and this is added to those that are not urgent.
const ORDINARY: u64 = 1 << 63;
const BATCHES_PER_HOST: usize = 2;
const MAX_WINDOWS: usize = 1024;

#[derive(Default)]
pub(super) struct Queue {
    jobs: BTreeMap<u64, Job>,
    next_job: u64,
    windows: BTreeMap<PeerId, FetchWindow>,
    last_dispatch: Option<Instant>,
    downlink: Downlink,
}

struct Job {
    want: Want,
    hosts: Arc<[Host]>,
    has_cache: bool,
    /// A bit for each of `hosts` that has been asked.
    tried: u32,
    in_flight: u8,
    queued_at: Instant,
    asked_at: Instant,
    /// Whom it was asked of last.
    asked: Option<PeerId>,
    /// Whether one of the first k hosts has answered without the block.
    is_denied: bool,
    failure: Option<CallError>,
    reply: oneshot::Sender<Result<Block, Miss>>,
}

pub(super) enum Miss {
    Popular,
    Failed(Error),
}

/// One request: each job comes with the index of this host among its holders.
pub(super) struct GetRequest {
    pub host: Host,
    pub jobs: Vec<(u64, usize)>,
    pub blocks: Vec<(BlockHash, bool)>,
    bytes: usize,
    /// How many of the blocks are late at another host, and how many have failed at one.
    pub hedges: usize,
    pub retries: usize,
}

impl Queue {
    /// Whether a tick has passed since jobs were last handed out.
    pub fn is_due(&self) -> bool {
        self.last_dispatch.is_none_or(|last| last.elapsed() >= TICK)
    }

    pub fn batches_to_fill_paths(&self) -> usize {
        let bytes: usize = self.windows.values().map(FetchWindow::window).sum();
        // Each host needs a choice of blocks, since it holds only some of them.
        bytes.div_ceil(Batch::<()>::BYTES) + BATCHES_PER_HOST * self.windows.len()
    }

    pub fn push(
        &mut self,
        want: Want,
        hosts: Arc<[Host]>,
        has_cache: bool,
        is_urgent: bool,
    ) -> oneshot::Receiver<Result<Block, Miss>> {
        let (reply, outcome) = oneshot::channel();
        let want = Want { max_len: want.max_len.min(Block::MAX_LEN), ..want };
        let job = Job {
            want,
            hosts,
            has_cache,
            tried: 0,
            in_flight: 0,
            queued_at: Instant::now(),
            asked_at: Instant::now(),
            asked: None,
            is_denied: false,
            failure: None,
            reply,
        };
        self.jobs.insert(self.next_job + if is_urgent { 0 } else { ORDINARY }, job);
        self.next_job += 1;
        outcome
    }

    /// Hands waiting and late jobs to hosts that have room.
    pub fn assign(&mut self, client: &BlockClient) -> Vec<GetRequest> {
        let (now, replicas) = (Instant::now(), usize::from(client.replicas()));
        let salt = usize::from(client.ring().transport().local().id().public_key()[0]);
        self.last_dispatch = Some(now);
        self.jobs.retain(|_, job| !job.reply.is_closed());
        if self.windows.len() > MAX_WINDOWS {
            self.windows.retain(|_, window| !window.is_idle());
        }
        let (mut gathering, mut requests) = (BTreeMap::<PeerId, GetRequest>::new(), Vec::new());
        let stalled = self.stalled_hosts(client);
        let mut suspects = BTreeMap::new();
        let mut relayed = BTreeMap::new();
        let mut silences = BTreeMap::new();
        let mut unconnected = BTreeMap::new();
        let earliest_hedge = if self.downlink.is_full() { LATE_ON_FULL_LINK } else { TICK };
        for (id, job) in &mut self.jobs {
            if job.in_flight > 0 && now - job.asked_at < earliest_hedge {
                continue;
            }
            let is_suspect = |peer| {
                *suspects
                    .entry(peer)
                    .or_insert_with(|| stalled.contains(&peer) || client.ring().is_suspect(peer))
            };
            let mut is_relayed = |nth: &usize| {
                let host = &job.hosts[*nth];
                let by_transport =
                    || host.is_relayed() && client.ring().transport().is_relayed(host.id());
                *relayed.entry(host.id()).or_insert_with(by_transport)
            };
            let candidates = job.candidates(replicas, is_suspect);
            let waits_for_direct = job.in_flight == 0
                && now - job.queued_at < WAIT_FOR_DIRECT_HOLDER
                && !candidates.clone().all(|nth| is_relayed(&nth));
            let candidates = candidates.filter(|nth| !waits_for_direct || !is_relayed(nth));
            let age = now - job.asked_at;
            let silence = job.asked.filter(|_| age < LATE_WHILE_ARRIVING).and_then(|peer| {
                *silences.entry(peer).or_insert_with(|| client.ring().transport().silent_for(peer))
            });
            let lateness = silence.map_or(age, |silence| silence.min(age));
            let options = candidates.filter_map(|nth| {
                let window = self.windows.entry(job.hosts[nth].id()).or_default();
                let is_due = job.in_flight == 0
                    || lateness > window.delay_for(job.want.max_len) * LATE_FACTOR + TICK;
                let peer = job.hosts[nth].id();
                let needs_handshake = *unconnected
                    .entry(peer)
                    .or_insert_with(|| !client.ring().transport().is_connected(peer));
                // The salt spreads clients over holders of which they know nothing yet.
                (is_due && window.has_room())
                    .then(|| (window.delay(), needs_handshake, (nth + salt) % replicas, nth))
            });
            let Some((.., nth)) = options.min() else { continue };
            let is_hedge = job.in_flight > 0;
            let is_retry = !is_hedge && job.tried != 0;
            job.tried |= 1 << nth;
            job.in_flight += 1;
            job.asked_at = now;
            let host = &job.hosts[nth];
            job.asked = Some(host.id());
            let request = gathering.entry(host.id()).or_insert_with(|| GetRequest {
                host: host.clone(),
                jobs: Vec::new(),
                blocks: Vec::new(),
                bytes: 0,
                hedges: 0,
                retries: 0,
            });
            request.jobs.push((*id, nth));
            request.blocks.push((job.want.hash, job.has_cache));
            request.hedges += usize::from(is_hedge);
            request.retries += usize::from(is_retry);
            request.bytes += job.want.max_len;
            let window = self.windows.entry(host.id()).or_default();
            if request.bytes >= window.request_bytes() || request.jobs.len() >= Batch::<()>::COUNT {
                window.start(request.bytes);
                requests.extend(gathering.remove(&host.id()));
            }
        }
        for (peer, request) in gathering {
            self.windows.entry(peer).or_default().start(request.bytes);
            requests.push(request);
        }
        requests
    }

    /// Those whose requests are likely to time out. A block must not wait for room in their windows.
    fn stalled_hosts(&self, client: &BlockClient) -> Vec<PeerId> {
        let is_silent = |peer| client.ring().transport().silent_for(peer) > Some(STALLED_AFTER);
        let waiting =
            self.windows.iter().filter(|(_, window)| window.waiting_for() > STALLED_AFTER);
        waiting.map(|(peer, _)| *peer).filter(|peer| is_silent(*peer)).collect()
    }

    pub fn settle(
        &mut self,
        request: &GetRequest,
        delay: Option<Duration>,
        answers: Result<Vec<(Answer, Option<Block>)>, CallError>,
        replicas: usize,
    ) {
        self.windows.entry(request.host.id()).or_default().finish(request.bytes, delay);
        if answers.is_ok() {
            self.downlink.note_reply(request.bytes);
        }
        let mut answers = answers.map(Vec::into_iter);
        for (id, nth) in &request.jobs {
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
                Ok(Some((_, Some(_)))) => {
                    let (peer, block) = (request.host.id(), job.want.hash);
                    tracing::debug!(%peer, %block, "a host sent bytes that fail their hash");
                    job.is_denied |= *nth < replicas;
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
                // A reader that has given up no longer listens.
                let _ = job.reply.send(outcome);
            }
        }
    }
}

impl Job {
    fn untried(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        let tried = self.tried;
        (0..self.hosts.len().min(u32::BITS as usize)).filter(move |nth| tried & 1 << nth == 0)
    }

    /// Whom to ask next: any of the k holders, then the later hosts one by one, where a
    /// full or newly displaced holder's blocks are, and hosts that have just failed last.
    fn candidates<F: FnMut(PeerId) -> bool>(
        &self,
        replicas: usize,
        mut is_suspect: F,
    ) -> impl Iterator<Item = usize> + Clone + use<F> {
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
