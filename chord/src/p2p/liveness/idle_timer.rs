//! Idle timeouts, which tell a slow transfer from one that has stopped.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Within a large transfer, it takes this many bytes to count as progress, so that a mere trickle
/// is treated as a stall.
pub(crate) const MOVEMENT_LEN: usize = 4 << 10;

/// Remembers when bytes last moved. Clones share that time.
#[derive(Clone)]
pub(crate) struct IdleTimer(Arc<Mutex<State>>);

struct State {
    last: Instant,
    /// The timers that are reset whenever this timer is.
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

    /// Makes every later reset of this timer reset `follower` too. The reset does not propagate to
    /// the followers of `follower`.
    pub fn lead(&self, follower: &Self) {
        let follower = Arc::downgrade(&follower.0);
        let followers = &mut self.0.lock().followers;
        followers.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&follower));
        followers.push(follower);
    }

    pub fn last(&self) -> Instant {
        self.0.lock().last
    }

    /// Returns once the timer has not been reset for `idle_timeout`. Time before this call does not
    /// count.
    pub async fn idle_for(&self, idle_timeout: Duration) {
        all_idle_for(&[self], idle_timeout).await;
    }
}

/// Returns once none of `timers` has been reset for `idle_timeout`. Time before this call does not
/// count.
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
