//! What happens on Ctrl-C, on SIGTERM, and when the terminal closes.

use std::{
    collections::BTreeMap,
    sync::{
        Once,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use anyhow::Result;
use chordfs_platform::process::StopSignal;
use parking_lot::Mutex;

type Action = Box<dyn FnOnce() + Send>;

static ACTIONS: Mutex<BTreeMap<u64, Action>> = Mutex::new(BTreeMap::new());
/// Whether the command handles stop signals itself, in which case a signal must not end the
/// process.
static IS_HANDLED: AtomicBool = AtomicBool::new(false);

/// Returns a future that resolves on such a signal. After this call, those signals do not kill the process.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let signal = StopSignal::next()?;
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
            if StopSignal::is_interrupt_ignored() {
                return;
            }
            // If the handler cannot be installed, the signal still kills the process, but the
            // actions do not run.
            let Ok(signal) = StopSignal::next() else { return };
            tokio::spawn(async {
                let signal = signal.await;
                if !IS_HANDLED.load(Ordering::Relaxed) {
                    std::mem::take(&mut *ACTIONS.lock()).into_values().for_each(|action| action());
                    signal.obey();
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
