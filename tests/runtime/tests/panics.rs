//! Planted panics, each of which `#[tokio::test]` would let pass.

use chordfs_test_runtime::{Runtime, async_test, simulated_test};

#[simulated_test]
#[should_panic(expected = "planted")]
async fn a_panic_in_a_task_that_nobody_awaits_fails_the_test() {
    tokio::spawn(async { panic!("planted") });
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
}

#[async_test]
#[should_panic(expected = "planted")]
async fn a_panic_on_a_blocking_thread_fails_the_test() {
    drop(tokio::task::spawn_blocking(|| panic!("planted")).await);
}

#[test]
#[should_panic(expected = "planted")]
fn a_panic_on_a_worker_thread_fails_the_test() {
    Runtime::multi_thread()
        .block_on(async { drop(tokio::spawn(async { panic!("planted") }).await) });
}
