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
/// Whether the command handles stop signals itself, in which case a signal must not end the
/// process.
static IS_HANDLED: AtomicBool = AtomicBool::new(false);

/// Returns a future that resolves on SIGINT, SIGTERM or SIGHUP. After this call, those signals do
/// not kill the process.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let signal = next_signal()?;
    IS_HANDLED.store(true, Ordering::Relaxed);
    Ok(async {
        signal.await;
    })
}

/// A guard that runs an action if a signal ends the process before the guard is dropped.
pub struct OnInterrupt(u64);

impl OnInterrupt {
    pub fn new(action: impl FnOnce() + Send + 'static) -> Self {
        static WATCHING: Once = Once::new();
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        ACTIONS.lock().insert(number, Box::new(action));
        WATCHING.call_once(|| {
            // A shell starts background jobs with SIGINT ignored so that they survive Ctrl-C.
            // Installing a handler would undo that.
            if is_ignored(SignalKind::interrupt()) {
                return;
            }
            // If the handler cannot be installed, the signal still kills the process, but the
            // actions do not run.
            let Ok(signal) = next_signal() else { return };
            tokio::spawn(async {
                let kind = signal.await;
                if !IS_HANDLED.load(Ordering::Relaxed) {
                    std::mem::take(&mut *ACTIONS.lock()).into_values().for_each(|action| action());
                    // Die of the signal instead of exiting, because a shell breaks out of a loop
                    // only if the command was killed by the signal.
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
        // Do not listen for SIGHUP if it is ignored, as it is under `nohup`.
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
