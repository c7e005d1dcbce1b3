//! Limits how many large requests are in flight to one host, by additive increase and
//! multiplicative decrease (AIMD).
//!
//! A fast path with high latency needs many requests in flight. On a slow link, that many would all
//! crawl. Each would hold one of the host's permits, and minutes of data would be queued ahead of
//! ring upkeep.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

const FIRST_SIZE: usize = 2;
const MAX_SIZE: usize = 32;
/// The window grows after a request that took less than `QUICK`, if other requests are waiting. It
/// halves after a request that took more than `SLOW`.
const QUICK: Duration = Duration::from_secs(2);
const SLOW: Duration = Duration::from_secs(6);

pub(crate) struct UploadWindow {
    state: Mutex<State>,
    /// Callers queue here in order, so that none starves.
    line: tokio::sync::Mutex<()>,
    has_room: Notify,
}

struct State {
    size: usize,
    in_flight: usize,
}

/// One request's place in the window.
pub(crate) struct Slot<'a> {
    window: &'a UploadWindow,
    started: Instant,
}

impl UploadWindow {
    pub fn new() -> Self {
        let state = Mutex::new(State { size: FIRST_SIZE, in_flight: 0 });
        Self { state, line: tokio::sync::Mutex::default(), has_room: Notify::new() }
    }

    pub async fn enter(&self) -> Slot<'_> {
        let _first_in_line = self.line.lock().await;
        while !self.try_enter() {
            self.has_room.notified().await;
        }
        Slot { window: self, started: Instant::now() }
    }

    pub fn is_busy(&self) -> bool {
        self.state.lock().in_flight > 0
    }

    fn try_enter(&self) -> bool {
        let mut state = self.state.lock();
        let has_room = state.in_flight < state.size;
        state.in_flight += usize::from(has_room);
        has_room
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let (took, mut state) = (self.started.elapsed(), self.window.state.lock());
        let has_waiters = self.window.line.try_lock().is_err();
        if took < QUICK && has_waiters {
            state.size = (state.size + 2).min(MAX_SIZE);
        } else if took > SLOW {
            state.size = (state.size / 2).max(1);
        }
        state.in_flight -= 1;
        self.window.has_room.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::simulated_test;
    use futures::future::join_all;
    use tokio::time::sleep;

    use super::*;

    #[simulated_test]
    async fn it_opens_on_a_fast_path_and_closes_to_one_on_a_thin_one() {
        let window = UploadWindow::new();
        for (took, expected) in [(Duration::from_millis(100), MAX_SIZE), (2 * SLOW, 1)] {
            let request = async |_| {
                let _slot = window.enter().await;
                sleep(took).await;
            };
            join_all((0..200).map(request)).await;
            assert_eq!(window.state.lock().size, expected);
        }
    }
}
