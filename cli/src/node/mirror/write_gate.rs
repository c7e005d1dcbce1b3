//! Disk writes that can be waited for after their task has been aborted.

use std::sync::Arc;

use tokio::sync::RwLock;

use crate::home::Home;

/// A write on a blocking thread continues when its task is aborted, so it could recreate a mirror
/// that has just been stopped. Such writes go through this gate, so that stopping a mirror can wait
/// for them.
#[derive(Default)]
pub struct WriteGate(Arc<RwLock<()>>);

impl WriteGate {
    /// Like [`Home::run`], but `drain` waits for the write.
    pub async fn run<T: Send + 'static>(
        &self,
        home: &Home,
        write: impl FnOnce(&Home) -> T + Send + 'static,
    ) -> T {
        let in_progress = self.0.clone().read_owned().await;
        let write = move |home: &Home| {
            let _in_progress = in_progress;
            write(home)
        };
        home.run(write).await
    }

    /// Returns once every write that has begun has ended.
    pub async fn drain(&self) {
        drop(self.0.write().await);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use chordfs_test_runtime::async_test;
    use futures::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[async_test]
    async fn a_drain_waits_for_a_write_whose_task_is_gone() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::open(folder.path()).unwrap();
        let gate = WriteGate::default();
        let (begin, has_begun) = oneshot::channel();
        let (finish, may_finish) = mpsc::channel::<()>();
        let write = gate.run(&home, move |_| (begin.send(()), may_finish.recv()));
        tokio::select! {
            _ = write => panic!("the write ended too soon"),
            begun = has_begun => begun.unwrap(),
        }
        assert!(gate.drain().now_or_never().is_none());
        drop(finish);
        gate.drain().await;
    }
}
