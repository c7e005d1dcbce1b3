//! What happens on SIGINT and SIGTERM, and on the SIGHUP of a terminal that closes.

use std::{
    collections::BTreeMap,
    sync::{
        Once,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use anyhow::Result;
use futures::{FutureExt, future::select_all};
use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};

type Action = Box<dyn FnOnce() + Send>;

static ACTIONS: Mutex<BTreeMap<u64, Action>> = Mutex::new(BTreeMap::new());
/// Whether the command stops by itself, so that a signal must not end the process.
static IS_HANDLED: AtomicBool = AtomicBool::new(false);

/// Resolves on any of these signals, which from now on no longer kill.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let signal = next_signal()?;
    IS_HANDLED.store(true, Ordering::Relaxed);
    Ok(async {
        signal.await;
    })
}

/// Runs an action if a signal ends the process while this lives.
pub struct OnInterrupt(u64);

impl OnInterrupt {
    pub fn new(action: impl FnOnce() + Send + 'static) -> Self {
        static WATCHING: Once = Once::new();
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        ACTIONS.lock().insert(number, Box::new(action));
        WATCHING.call_once(|| {
            // A shell's background job is meant to outlive Ctrl-C.
            if is_ignored(SignalKind::interrupt()) {
                return;
            }
            // Without a handler the signal kills as before, only without the actions.
            let Ok(signal) = next_signal() else { return };
            tokio::spawn(async {
                let kind = signal.await;
                if !IS_HANDLED.load(Ordering::Relaxed) {
                    std::mem::take(&mut *ACTIONS.lock()).into_values().for_each(|action| action());
                    // Dying of the signal, not exiting, is what ends a shell's loop.
                    let _ = signal_hook::low_level::emulate_default_handler(kind.as_raw_value());
                }
            });
        });
        Self(number)
    }
}

impl Drop for OnInterrupt {
    fn drop(&mut self) {
        ACTIONS.lock().remove(&self.0);
    }
}

fn next_signal() -> Result<impl Future<Output = SignalKind>> {
    let mut arrivals = Vec::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        // `nohup` has asked for that one to be ignored.
        if kind != SignalKind::hangup() || !is_ignored(kind) {
            let mut listener = signal(kind)?;
            arrivals.push(Box::pin(async move { listener.recv().map(|_| kind).await }));
        }
    }
    Ok(select_all(arrivals).map(|(kind, ..)| kind))
}

fn is_ignored(kind: SignalKind) -> bool {
    chordfs_platform::process::is_signal_ignored(kind.as_raw_value())
}
