//! Watching the kernel's send queue drain.
//!
//! Behind a router with a deep queue, the kernel accepts megabytes at once. No write blocks then,
//! so only the shrinking send queue shows that the peer is acknowledging the data.

use std::{pin::Pin, task::Context, time::Duration};

use tokio::time::{Sleep, sleep};

use crate::p2p::duplex::Duplex;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The queue is watched only from this many bytes on, because small messages are not worth a timer.
const MIN_WATCHED: u64 = 32 << 10;

pub(crate) trait SendQueue {
    /// The bytes that were written and that the peer has yet to acknowledge, or `None` if the
    /// system does not report them.
    fn unacknowledged(&self) -> Option<u64>;
}

#[derive(Default)]
pub(crate) struct Drain {
    /// The bytes that were in the queue at the last check, plus the bytes written since.
    queued: u64,
    timer: Option<Pin<Box<Sleep>>>,
}

impl SendQueue for libp2p::tcp::tokio::TcpStream {
    fn unacknowledged(&self) -> Option<u64> {
        chordfs_platform::net::unacknowledged_bytes(&self.0)
    }
}

/// A circuit has no kernel queue to watch. The flow control of the relay's stream shows its
/// progress instead.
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

    /// Whether the queue has shrunk since the last check and still holds data. It arranges for `cx`
    /// to be woken when the next check is due.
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
