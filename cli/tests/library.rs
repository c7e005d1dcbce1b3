//! The library as an embedder uses it: on a current-thread runtime, over loopback.

use std::{fs, path::PathBuf, time::Duration};

use chordfs::{
    Client, Error, ErrorKind, GetOptions, Home, Link, Node, NodeOptions, Progress, PublishOptions,
    Role, Source, Target,
};
use chordfs_test_runtime::async_test;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const DEADLINE: Duration = Duration::from_secs(120);

struct Scratch(TempDir);

impl Scratch {
    fn new() -> Outcome<Self> {
        Ok(Self(tempfile::tempdir()?))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn home(&self, name: &str) -> Outcome<Home> {
        Ok(Home::open(self.path(name))?)
    }
}

/// On an address of its own, so that no other test takes the port between two starts.
fn options(last_byte: u8) -> Outcome<NodeOptions> {
    let [_, _, high, low] = std::process::id().to_be_bytes();
    Ok(NodeOptions::default().listen(format!("127.{high}.{low}.{last_byte}:0").parse()?))
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

async fn publish(node: &Node, bytes: &[u8]) -> Outcome<Link> {
    let source = Source::Bytes(bytes.to_vec().into());
    Ok(node.client().publish(source, PublishOptions::default()).await?.link)
}

#[async_test]
async fn a_stopped_node_starts_again_at_once_and_its_links_still_work() -> Outcome {
    let scratch = Scratch::new()?;
    let home = scratch.home("node")?;
    let node = Node::start(&home, options(2)?).await?;
    let link = publish(&node, b"kept").await?;
    let monitor = node.monitor().clone();
    assert_eq!(monitor.status().await?.role, Role::Member);
    node.stop().await;
    assert!(matches!(monitor.status().await, Err(Error::NotRunning)));

    let _again = Node::start(&home, NodeOptions::default()).await?;
    let reader = Client::new(&scratch.home("reader")?);
    let fetched = reader.get(&link.into(), GetOptions::to(scratch.path("copy"))).await?;
    assert_eq!(fs::read(fetched.path)?, b"kept");
    Ok(())
}

#[async_test]
async fn the_client_of_a_monitor_works_while_the_node_runs_and_after_it() -> Outcome {
    let scratch = Scratch::new()?;
    let node = Node::start(&scratch.home("node")?, options(7)?).await?;
    let client = node.monitor().client();
    let source = Source::Bytes("shared".into());
    let target = client.publish(source, PublishOptions::default()).await?.link.into();
    assert_eq!(client.check(&target).await?.missing, 0);
    node.stop().await;
    let fetched = client.get(&target, GetOptions::to(scratch.path("copy"))).await?;
    assert_eq!(fs::read(fetched.path)?, b"shared");
    Ok(())
}

#[async_test]
async fn a_cancelled_download_leaves_no_file_and_resumes() -> Outcome {
    let scratch = Scratch::new()?;
    let mut slow = options(3)?;
    slow.settings.set("limit-up", "8MiB")?;
    let node = Node::start(&scratch.home("node")?, slow).await?;
    let bytes = noise(24 << 20);
    let target = Target::from(publish(&node, &bytes).await?);
    let reader = Client::new(&scratch.home("reader")?);
    let copy = scratch.path("copy");

    let first_try = GetOptions::to(&copy);
    let progress = first_try.progress.clone();
    let has_begun = async {
        while progress.done() < 4 << 20 {
            sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        biased;
        () = has_begun => {}
        ended = reader.get(&target, first_try) => panic!("no progress was seen before {ended:?}"),
    }
    assert_eq!(progress.total(), bytes.len() as u64);
    assert!(!copy.exists());

    let fetched = reader.get(&target, GetOptions::to(&copy)).await?;
    assert!(fetched.fetched_bytes < fetched.bytes, "{fetched:?}");
    assert!(fs::read(copy)? == bytes);
    Ok(())
}

#[async_test]
async fn failures_can_be_told_apart_without_reading_messages() -> Outcome {
    let scratch = Scratch::new()?;
    let home = scratch.home("node")?;
    let mut small = options(4)?;
    small.settings.set("quota", "8MiB")?;
    let node = Node::start(&home, small).await?;
    assert!(matches!(Node::start(&home, options(4)?).await, Err(Error::AlreadyRunning(_))));

    let link = publish(&node, b"there").await?;
    let absent: Target = "0".repeat(64).parse()?;
    let kind = node.client().check(&absent).await.err().map(|error| error.kind());
    assert_eq!(kind, Some(ErrorKind::NotFound));

    let too_large = Source::Bytes(noise(16 << 20).into());
    match node.client().publish(too_large, PublishOptions::default()).await {
        Err(Error::TooFewCopies { shortage, .. }) => {
            assert_eq!(shortage.full[0].id(), node.host().id())
        }
        other => panic!("{other:?}"),
    }

    node.stop().await;
    let stranger = Client::new(&scratch.home("stranger")?);
    let kind = stranger.check(&link.into()).await.err().map(|error| error.kind());
    assert_eq!(kind, Some(ErrorKind::Unreachable));
    Ok(())
}

#[async_test]
async fn a_node_that_leaves_hands_over_and_stops_by_itself() -> Outcome {
    let scratch = Scratch::new()?;
    let first = Node::start(&scratch.home("first")?, options(5)?).await?;
    let link = publish(&first, b"handed over").await?;
    let joining = options(6)?.join(first.client().invite(None).await?);
    let second = Node::start(&scratch.home("second")?, joining).await?;
    first.client().leave(&Progress::default()).await?;
    timeout(DEADLINE, first.stopped()).await??;
    assert_eq!(second.client().check(&link.into()).await?.missing, 0);
    Ok(())
}

#[test]
fn the_example_in_the_readme_is_the_doctest() {
    let between_fences = |text: &str, fence| {
        let code = text.split(fence).nth(1).and_then(|rest| rest.split("```").next());
        let lines =
            code.unwrap_or_default().lines().map(|line| line.trim_start_matches("//!").trim());
        lines
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let doctest = between_fences(include_str!("../src/lib.rs"), "//! ```\n");
    assert!(doctest.contains("Node::start"));
    let readme = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(env!("CARGO_PKG_README"));
    assert_eq!(between_fences(&fs::read_to_string(readme).unwrap(), "```rust\n"), doctest);
}
