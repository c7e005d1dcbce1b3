//! Telling a slow transfer from one that has stopped.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Within a large transfer, only this many bytes count as movement, so that a drip is a stall.
pub(super) const MOVEMENT_LEN: usize = 4 << 10;

/// When bytes last moved.
#[derive(Clone)]
pub(super) struct Pulse(Arc<Mutex<Instant>>);

impl Pulse {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub fn beat(&self) {
        *self.0.lock() = Instant::now();
    }

    pub fn last(&self) -> Instant {
        *self.0.lock()
    }

    /// Returns once there has been no beat for `patience`, counted from now at the earliest.
    pub async fn stopped_for(&self, patience: Duration) {
        all_stopped_for(&[self], patience).await;
    }
}

/// Returns once none of `pulses` has had a beat for `patience`, counted from now at the earliest.
pub(super) async fn all_stopped_for(pulses: &[&Pulse], patience: Duration) {
    let mut since = Instant::now();
    loop {
        sleep_until(since + patience).await;
        match pulses.iter().map(|pulse| pulse.last()).max().filter(|last| *last > since) {
            Some(last) => since = last,
            None => return,
        }
    }
}
