//! Watching the kernel's send queue drain.
//!
//! Behind a router with a deep queue the kernel takes megabytes at once. No write then blocks, and
//! nothing else shows that the peer is acknowledging them.

use std::{os::fd::AsFd, pin::Pin, task::Context, time::Duration};

use tokio::time::{Sleep, sleep};

use crate::p2p::duplex::Duplex;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Less than this is chatter, and is not worth a timer.
const MIN_WATCHED: u64 = 32 << 10;

pub(crate) trait SendQueue {
    /// The bytes that were written and that the peer has yet to acknowledge, if the system tells.
    fn unacknowledged(&self) -> Option<u64>;
}

#[derive(Default)]
pub(crate) struct Drain {
    /// What was in the queue at the last look, and has been written since.
    queued: u64,
    timer: Option<Pin<Box<Sleep>>>,
}

impl SendQueue for libp2p::tcp::tokio::TcpStream {
    fn unacknowledged(&self) -> Option<u64> {
        chordfs_platform::net::unacknowledged_bytes(self.0.as_fd())
    }
}

/// A circuit. Its relay's flow control shows when it moves.
impl SendQueue for Box<dyn Duplex> {
    fn unacknowledged(&self) -> Option<u64> {
        None
    }
}

impl Drain {
    pub fn written(&mut self, len: usize) {
        self.queued += len as u64;
        if self.queued >= MIN_WATCHED && self.timer.is_none() {
            self.timer = Some(Box::pin(sleep(LOOK_EVERY)));
        }
    }

    /// Whether a backlog has shrunk since the last look. It wakes `cx` for the next one.
    pub fn has_moved(&mut self, socket: &impl SendQueue, cx: &mut Context<'_>) -> bool {
        let mut has_moved = false;
        while self.timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_ready()) {
            let left = socket.unacknowledged().unwrap_or(0);
            has_moved |= (1..self.queued).contains(&left);
            self.queued = left;
            self.timer = (left > 0).then(|| Box::pin(sleep(LOOK_EVERY)));
        }
        has_moved
    }
}
