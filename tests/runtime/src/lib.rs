//! A tokio runtime on which a panic in any task fails the test.
//!
//! Tokio catches a task's panic and hands it to whoever awaits the task. Nobody awaits a node's
//! background tasks, so under `#[tokio::test]` such a panic only looks like a host that has gone
//! quiet, which the ring is built to survive.

use std::{
    cell::RefCell,
    panic,
    sync::{Arc, Once},
};

use parking_lot::Mutex;
use tokio::{runtime::Builder, task::JoinHandle};

pub use chordfs_test_macros::{async_test, simulated_test};

/// The message of the first panic on any thread of one runtime.
type FirstPanic = Arc<Mutex<Option<String>>>;

thread_local! {
    /// Where to report a panic, while this thread works for a [`Runtime`].
    #[cfg_attr(windows, allow(clippy::missing_const_for_thread_local, reason = "it is const"))]
    static REPORT_TO: RefCell<Option<FirstPanic>> = const { RefCell::new(None) };
}

/// A runtime that panics when it is dropped, if one of its tasks has panicked.
#[derive(Debug)]
pub struct Runtime {
    /// `None` only while the runtime is being dropped.
    tokio: Option<tokio::runtime::Runtime>,
    first_panic: FirstPanic,
}

impl Runtime {
    /// One thread and a virtual clock, so that a run repeats exactly.
    pub fn simulated() -> Self {
        Self::build(Builder::new_current_thread().enable_time().start_paused(true))
    }

    /// One thread and the real clock. Tasks run only during [`block_on`](Self::block_on).
    pub fn current_thread() -> Self {
        Self::build(Builder::new_current_thread().enable_all())
    }

    /// Worker threads and the real clock. Tasks also run while the test does other things.
    pub fn multi_thread() -> Self {
        Self::build(Builder::new_multi_thread().enable_all())
    }

    /// Runs `future` to its end.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let outer = REPORT_TO.replace(Some(self.first_panic.clone()));
        let output = self.tokio.as_ref().expect("a runtime").block_on(future);
        REPORT_TO.set(outer);
        output
    }

    /// Starts `future` as a task.
    pub fn spawn<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.tokio.as_ref().expect("a runtime").spawn(future)
    }

    /// Panics if a task has panicked so far. Call this on a runtime in a `static`, because such a
    /// runtime is never dropped.
    pub fn assert_no_panic(&self) {
        let first_panic = self.first_panic.lock().take();
        if let Some(message) = first_panic {
            panic!("a task {message}");
        }
    }

    fn build(builder: &mut Builder) -> Self {
        install_panic_hook();
        let first_panic = FirstPanic::default();
        let of_threads = first_panic.clone();
        builder.on_thread_start(move || REPORT_TO.set(Some(of_threads.clone())));
        Self { tokio: Some(builder.build().expect("a runtime")), first_panic }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // Shutting down drops the tasks, and their destructors can panic too.
        let outer = REPORT_TO.replace(Some(self.first_panic.clone()));
        self.tokio = None;
        REPORT_TO.set(outer);
        if !std::thread::panicking() {
            self.assert_no_panic();
        }
    }
}

fn install_panic_hook() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            // A thread that is ending may have dropped its thread-local already.
            if let Ok(Some(first_panic)) =
                REPORT_TO.try_with(|report_to| report_to.borrow().clone())
            {
                first_panic.lock().get_or_insert_with(|| panic.to_string());
            }
            print(panic);
        }));
    });
}
