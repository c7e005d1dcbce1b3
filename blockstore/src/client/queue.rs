//! Deciding which host is asked for which block, and when.
//!
//! Wanted blocks wait in one queue. A host with room in its window is asked for the oldest blocks
//! that it holds, so each host works at its own speed. A late block is also requested from another
//! holder (a hedged request). If a host lacks or garbles a block, the next host is asked.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use chordfs_chord::{CallError, Host, PeerId, Transport};
use tokio::{sync::oneshot, time::Instant};

use super::{
    BlockClient,
    downlink::Downlink,
    endgame::{self, Endgame},
    fetch_window::FetchWindow,
    job::{Job, JobOptions, Miss},
};
use crate::{Batch, Block, BlockHash, Error, Want, wire::Answer};

/// How often waiting blocks are checked for being late.
pub(super) const TICK: Duration = Duration::from_millis(40);
/// A block is late once it has taken this many times as long as another holder would, plus a tick.
const LATE_FACTOR: u32 = 3;
/// A block is not late before this, as long as bytes keep arriving from the host that was asked.
const LATE_WHILE_ARRIVING: Duration = Duration::from_millis(1500);
/// A block is not late before this while our downlink is full, because a hedged request would only
/// add to the load.
const LATE_ON_FULL_LINK: Duration = Duration::from_secs(4);
/// A host has stalled once it owes us an answer and has sent nothing for this long.
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// A relay pays for what it carries, so a relayed holder gets only blocks that have waited this long
/// for a direct one.
const WAIT_FOR_DIRECT_HOLDER: Duration = Duration::from_secs(3);
/// Jobs go out in order of their numbers. This is added to the number of a job that is not urgent.
const ORDINARY: u64 = 1 << 63;
const BATCHES_PER_HOST: usize = 2;
const MAX_WINDOWS: usize = 1024;

#[derive(Default)]
pub(super) struct Queue {
    jobs: BTreeMap<u64, Job>,
    next_job: u64,
    windows: BTreeMap<PeerId, FetchWindow>,
    last_push: Option<Instant>,
    last_dispatch: Option<Instant>,
    downlink: Downlink,
    /// The blocks of the jobs that are stalled.
    stalled_blocks: BTreeSet<BlockHash>,
}

/// One request: each job comes with the index of this host among its holders.
pub(super) struct GetRequest {
    pub host: Host,
    pub jobs: Vec<(u64, usize)>,
    pub blocks: Vec<(BlockHash, bool)>,
    bytes: usize,
    sent_at: Instant,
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
        options: JobOptions,
    ) -> oneshot::Receiver<Result<Block, Miss>> {
        let (job, outcome) = Job::new(want, hosts, options);
        self.jobs.insert(self.next_job + if options.is_urgent { 0 } else { ORDINARY }, job);
        self.next_job += 1;
        self.last_push = Some(Instant::now());
        outcome
    }

    /// Whether the hosts that are likely to have one of `wants` are all silent.
    pub fn is_stalled_on(&self, wants: &[Want]) -> bool {
        wants.iter().any(|want| self.stalled_blocks.contains(&want.hash))
    }

    /// Whether a host has been asked for one of `wants`, and has yet to answer.
    pub fn is_asking_for(&self, wants: &[Want]) -> bool {
        let mut in_flight = self.jobs.values().filter(|job| job.in_flight != 0);
        in_flight.any(|job| wants.iter().any(|want| want.hash == job.want.hash))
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
        self.note_stalled_jobs(&stalled, replicas);
        let mut suspects = BTreeMap::new();
        let mut relayed = BTreeMap::new();
        let mut silences = BTreeMap::new();
        let mut unconnected = BTreeMap::new();
        let earliest_hedge = if self.downlink.is_full() { LATE_ON_FULL_LINK } else { TICK };
        let mut endgame = self.plan_endgame(&**client.ring().transport());
        let mut jobs = Vec::from_iter(&mut self.jobs);
        if endgame.is_closing() {
            jobs.sort_by_key(|(_, job)| (!job.options.is_urgent, Reverse(job.want.max_len)));
        }
        for (id, job) in jobs {
            let is_waiting =
                job.in_flight > 0 && !job.asked.is_some_and(|peer| stalled.contains(&peer));
            if is_waiting && (job.options.is_thrifty || now - job.asked_at < earliest_hedge) {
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
            let candidates = candidates.without(|nth| waits_for_direct && is_relayed(&nth));
            let age = now - job.asked_at;
            let silence = job.asked.filter(|_| age < LATE_WHILE_ARRIVING).and_then(|peer| {
                *silences.entry(peer).or_insert_with(|| client.ring().transport().silent_for(peer))
            });
            let lateness = silence.map_or(age, |silence| silence.min(age));
            let holders = candidates.clone().map(|nth| job.hosts[nth].id());
            let options = candidates.filter_map(|nth| {
                let window = self.windows.entry(job.hosts[nth].id()).or_default();
                let is_due = !is_waiting
                    || lateness > window.delay_for(job.want.max_len) * LATE_FACTOR + TICK;
                let peer = job.hosts[nth].id();
                let needs_handshake = *unconnected
                    .entry(peer)
                    .or_insert_with(|| !client.ring().transport().is_connected(peer));
                let is_in_time =
                    || job.in_flight > 0 || endgame.allows(peer, job.want.max_len, holders.clone());
                // Among holders that look alike, the salt makes different clients choose differently.
                (is_due && window.has_room() && is_in_time())
                    .then(|| (window.delay(), needs_handshake, (nth + salt) % replicas, nth))
            });
            let Some((.., nth)) = options.min() else { continue };
            let is_hedge = job.in_flight > 0;
            let is_retry = !is_hedge && job.tried != 0;
            job.tried |= 1 << nth;
            job.in_flight |= 1 << nth;
            job.asked_at = now;
            let host = &job.hosts[nth];
            job.asked = Some(host.id());
            endgame.note_asked(host.id(), job.want.max_len);
            let request = gathering.entry(host.id()).or_insert_with(|| GetRequest {
                host: host.clone(),
                jobs: Vec::new(),
                blocks: Vec::new(),
                bytes: 0,
                sent_at: now,
                hedges: 0,
                retries: 0,
            });
            request.jobs.push((*id, nth));
            request.blocks.push((job.want.hash, job.options.has_cache));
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

    /// Keeps the hosts' speeds up to date, and plans by them if the download is near its end.
    fn plan_endgame(&mut self, transport: &dyn Transport) -> Endgame {
        for (peer, window) in self.windows.iter_mut().filter(|(_, window)| !window.is_idle()) {
            window.pace.sample(|| transport.reception(*peer).map_or(0, |own| own.partial_bytes));
        }
        if self.last_push.is_none_or(|last| last.elapsed() < endgame::BEGINS_AFTER) {
            return Endgame::default();
        }
        let backlogs = self.windows.iter().filter_map(|(peer, window)| {
            Some((*peer, window.backlog(|| transport.reception(*peer))?))
        });
        let unasked = self.jobs.values().filter(|job| job.in_flight == 0);
        Endgame::new(backlogs.collect(), unasked.map(|job| job.want.max_len).sum())
    }

    /// The hosts whose outstanding requests are likely to time out, so that no block should wait for
    /// room in their windows. A host that has failed counts while it has any request at all: it gets
    /// one at a time, as a probe, until it answers again.
    fn stalled_hosts(&self, client: &BlockClient) -> Vec<PeerId> {
        let is_silent = |peer| client.ring().transport().silent_for(peer) > Some(STALLED_AFTER);
        let is_stalled = |(peer, window): &(&PeerId, &FetchWindow)| {
            (window.has_failed() && !window.is_idle())
                || (window.waiting_for() > STALLED_AFTER && is_silent(**peer))
        };
        self.windows.iter().filter(is_stalled).map(|(peer, _)| *peer).collect()
    }

    /// Marks the jobs that depend on `stalled` or failed hosts alone, and ends those that will not wait.
    fn note_stalled_jobs(&mut self, stalled: &[PeerId], replicas: usize) {
        let failed = self.windows.iter().filter(|(_, window)| window.has_failed());
        let silent: Vec<_> = failed.map(|(peer, _)| peer).chain(stalled).copied().collect();
        if silent.is_empty() && self.stalled_blocks.is_empty() {
            return;
        }
        let is_over = |_: &u64, job: &mut Job| {
            job.is_stalled = job.depends_on(&silent, replicas);
            job.is_hopeless()
        };
        self.jobs.extract_if(.., is_over).for_each(|(_, job)| job.fail());
        self.stalled_blocks =
            self.jobs.values().filter(|job| job.is_stalled).map(|job| job.want.hash).collect();
    }

    /// Takes the outcome of `request`, and ends the jobs that it decides.
    pub fn settle(
        &mut self,
        request: &GetRequest,
        delay: Option<Duration>,
        answers: Result<Vec<(Answer, Option<Block>)>, CallError>,
        replicas: usize,
    ) {
        let window = self.windows.entry(request.host.id()).or_default();
        window.finish(request.bytes, delay);
        if let Ok(answers) = &answers {
            let blocks = answers.iter().filter_map(|(_, block)| block.as_ref());
            window.pace.note_answer(blocks.map(|block| block.data().len()).sum());
            self.downlink.note_reply(request.bytes);
        }
        let mut answers = answers.map(Vec::into_iter);
        for (id, nth) in &request.jobs {
            let answer = answers.as_mut().map(Iterator::next);
            let Some(job) = self.jobs.get_mut(id) else { continue };
            job.in_flight &= !(1 << nth);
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
                Ok(Some((Answer::Popular, _))) if job.options.has_cache => {
                    outcome = Some(Err(Miss::Popular))
                }
                Ok(_) => job.is_denied |= *nth < replicas,
                Err(error) => job.failure = Some(error.clone()),
            }
            if (outcome.is_some() || job.is_hopeless())
                && let Some(job) = self.jobs.remove(id)
            {
                match outcome {
                    Some(outcome) => job.end(outcome),
                    None => job.fail(),
                }
            }
        }
        // Without this, the blocks of a silent host would time out one window after another.
        if let Err(failure @ CallError::TimedOut) = &answers {
            let has_waited = |job: &&mut Job| job.is_stalled && job.queued_at <= request.sent_at;
            for job in self.jobs.values_mut().filter(has_waited) {
                job.write_off(request.host.id(), failure);
            }
        }
    }
}
