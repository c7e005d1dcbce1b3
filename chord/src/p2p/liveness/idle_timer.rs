//! Idle timeouts, which tell a slow transfer from one that has stopped.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Within a large transfer, only this many bytes count as movement, so that a drip is a stall.
pub(crate) const MOVEMENT_LEN: usize = 4 << 10;

/// Remembers when bytes last moved. Clones share that time.
#[derive(Clone)]
pub(crate) struct IdleTimer(Arc<Mutex<State>>);

struct State {
    last: Instant,
    /// Reset along with this one.
    followers: Vec<Weak<Mutex<State>>>,
}

impl IdleTimer {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(State { last: Instant::now(), followers: Vec::new() })))
    }

    pub fn reset(&self) {
        let mut state = self.0.lock();
        state.last = Instant::now();
        for follower in state.followers.iter().filter_map(Weak::upgrade) {
            follower.lock().last = state.last;
        }
    }

    /// From now on, resetting this timer resets `follower` too, but not the followers of that.
    pub fn lead(&self, follower: &Self) {
        let follower = Arc::downgrade(&follower.0);
        let followers = &mut self.0.lock().followers;
        followers.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&follower));
        followers.push(follower);
    }

    pub fn last(&self) -> Instant {
        self.0.lock().last
    }

    /// Returns once it has not been reset for `idle_timeout`, counted from now at the earliest.
    pub async fn idle_for(&self, idle_timeout: Duration) {
        all_idle_for(&[self], idle_timeout).await;
    }
}

/// Returns once none of `timers` has been reset for `idle_timeout`, counted from now at the earliest.
pub(crate) async fn all_idle_for(timers: &[&IdleTimer], idle_timeout: Duration) {
    let mut since = Instant::now();
    loop {
        sleep_until(since + idle_timeout).await;
        match timers.iter().map(|idle_timer| idle_timer.last()).max().filter(|last| *last > since) {
            Some(last) => since = last,
            None => return,
        }
    }
}
