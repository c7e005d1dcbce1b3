//! One block that a reader waits for, and which of its hosts have been asked for it.

use std::sync::Arc;

use chordfs_chord::{CallError, Host, PeerId};
use tokio::{sync::oneshot, time::Instant};

use crate::{Block, Error, Want};

pub(super) struct Job {
    pub want: Want,
    /// The block's k holders, and then the hosts that follow them in the ring.
    pub hosts: Arc<[Host]>,
    pub options: JobOptions,
    /// A bit for each of `hosts` that has been asked.
    pub tried: u32,
    /// A bit for each of `hosts` whose answer is outstanding.
    pub in_flight: u32,
    pub queued_at: Instant,
    pub asked_at: Instant,
    /// The host that was asked last.
    pub asked: Option<PeerId>,
    /// Whether one of the first k hosts has answered without the block.
    pub is_denied: bool,
    /// Whether the hosts that are likely to have the block are all silent.
    pub is_stalled: bool,
    pub failure: Option<CallError>,
    pub reply: oneshot::Sender<Result<Block, Miss>>,
}

#[derive(Clone, Copy)]
pub(super) struct JobOptions {
    /// Whether the reader knows a cache to ask, should the holders say that the block is popular.
    pub has_cache: bool,
    /// Whether the job goes ahead of the others.
    pub is_urgent: bool,
    /// Whether the job fails as soon as it is stalled, without waiting for the timeouts.
    pub is_impatient: bool,
    /// Whether the job waits for a slow host, as long as that host has not stalled.
    pub is_thrifty: bool,
}

/// Why a job has ended without its block.
pub(super) enum Miss {
    /// The holder is busy with this block, and sends the reader to a cache.
    Popular,
    Failed(Error),
}

/// Some of a job's hosts, as a bit for each. It yields their indices in order.
#[derive(Clone)]
pub(super) struct HostSet(u32);

impl HostSet {
    pub fn without(self, mut is_left_out: impl FnMut(usize) -> bool) -> Self {
        Self(self.filter(|nth| !is_left_out(*nth)).map(|nth| 1 << nth).sum())
    }
}

impl Iterator for HostSet {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let nth = (self.0 != 0).then(|| self.0.trailing_zeros())?;
        self.0 ^= 1 << nth;
        Some(nth as usize)
    }
}

impl Job {
    /// A job, and where its outcome will arrive.
    pub fn new(
        want: Want,
        hosts: Arc<[Host]>,
        options: JobOptions,
    ) -> (Self, oneshot::Receiver<Result<Block, Miss>>) {
        let (reply, outcome) = oneshot::channel();
        let job = Self {
            want: Want { max_len: want.max_len.min(Block::MAX_LEN), ..want },
            hosts,
            options,
            tried: 0,
            in_flight: 0,
            queued_at: Instant::now(),
            asked_at: Instant::now(),
            asked: None,
            is_denied: false,
            is_stalled: false,
            failure: None,
            reply,
        };
        (job, outcome)
    }

    /// The hosts that may be asked next. Those are the untried ones among the k holders. After the
    /// holders come the later hosts, one by one, because they have the blocks of a holder that is
    /// full or has just joined. Suspect hosts come last of all.
    pub fn candidates(
        &self,
        replicas: usize,
        mut is_suspect: impl FnMut(PeerId) -> bool,
    ) -> HostSet {
        let mut chosen = 0u32;
        for nth in self.untried() {
            if chosen != 0 && nth >= replicas {
                break;
            }
            chosen |= u32::from(!is_suspect(self.hosts[nth].id())) << nth;
        }
        if chosen == 0 { self.untried() } else { HostSet(chosen) }
    }

    /// Whether all k holders are among the `silent` hosts, or all the hosts that have yet to answer.
    pub fn depends_on(&self, silent: &[PeerId], replicas: usize) -> bool {
        let is_silent = |host: &Host| silent.contains(&host.id());
        self.hosts.iter().take(replicas).all(is_silent)
            || self.among(!self.tried | self.in_flight).all(|nth| is_silent(&self.hosts[nth]))
    }

    /// Takes the `failure` of another request to `peer` as that host's answer to this job too.
    pub fn write_off(&mut self, peer: PeerId, failure: &CallError) {
        if let Some(nth) = self.untried().find(|nth| self.hosts[*nth].id() == peer) {
            self.tried |= 1 << nth;
            self.failure = Some(failure.clone());
        }
    }

    /// Whether nothing is left that the job would wait for.
    pub fn is_hopeless(&self) -> bool {
        let is_exhausted = self.in_flight == 0 && self.untried().next().is_none();
        is_exhausted || (self.is_stalled && self.options.is_impatient)
    }

    /// Tells the reader why the block could not be had.
    pub fn fail(mut self) {
        let failure = self.failure.take().or(self.is_stalled.then_some(CallError::TimedOut));
        let error = match failure.filter(|_| !self.is_denied) {
            Some(failure) => Error::Ring(failure.into()),
            None => Error::Missing(self.want.hash),
        };
        self.end(Err(Miss::Failed(error)));
    }

    pub fn end(self, outcome: Result<Block, Miss>) {
        // A reader that has given up no longer listens.
        let _ = self.reply.send(outcome);
    }

    fn untried(&self) -> HostSet {
        self.among(!self.tried)
    }

    fn among(&self, bits: u32) -> HostSet {
        HostSet(bits & !u32::MAX.unbounded_shl(self.hosts.len() as u32))
    }
}
