//! `demo`: shows in a few seconds that a file outlives its publisher, with real nodes on loopback.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use chordfs::text::size;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    time::{Instant, sleep},
};

use crate::{interrupt::stop_signal, output::Output};

const NODES: usize = 5;
const SAMPLE_LEN: usize = 16 << 20;
const RING_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn run(path: Option<PathBuf>, out: Output) -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("chordfs-demo-").tempdir()?;
    let (stop, mut nodes) = (stop_signal()?, Vec::new());
    let outcome = tokio::select! {
        outcome = show(scratch.path(), path, &mut nodes, out) => outcome,
        () = stop => Err(anyhow::anyhow!("the demo was interrupted")),
    };
    for node in &mut nodes {
        if let Err(error) = node.kill().await {
            tracing::debug!(%error, "a node had ended already");
        }
    }
    scratch.close()?;
    out.hint("Stopped the nodes and removed their files.");
    out.result(&outcome?, "The copy is identical. It outlived its publisher.")
}

async fn show(
    scratch: &Path,
    path: Option<PathBuf>,
    nodes: &mut Vec<Child>,
    out: Output,
) -> Result<Value> {
    let original = match path {
        Some(path) => std::path::absolute(path)?,
        None => sample(scratch)?,
    };
    let home = |n: usize| scratch.join(format!("home-{n}"));
    let expected = ask(&home(0), &["hash".as_ref(), original.as_ref()]).await?;

    out.hint(format!("1. Starting {NODES} nodes on loopback. One founds a ring, and the others join by its invite."));
    nodes.push(start_node(&home(0), &[]).await?);
    let invite = ask(&home(0), &["invite".as_ref()]).await?;
    for n in 1..NODES {
        nodes.push(start_node(&home(n), &["--join", text(&invite, "invite")?]).await?);
    }
    let started = Instant::now();
    while ask(&home(0), &["ring".as_ref()]).await.is_err() {
        ensure!(started.elapsed() < RING_TIMEOUT, "the nodes did not form a ring");
        sleep(Duration::from_millis(50)).await;
    }

    let published = ask(&home(0), &["publish".as_ref(), original.as_ref()]).await?;
    let bytes = size(published["bytes"].as_u64().unwrap_or_default());
    out.hint(format!(
        "2. The first published {bytes}. Each block is on {} nodes.",
        published["copies"]
    ));
    for node in &mut nodes[..2] {
        node.kill().await?;
    }
    out.hint("3. Killed the publisher and one more node, with no warning.");

    let (copy, link, started) = (scratch.join("copy"), text(&published, "link")?, Instant::now());
    ask(&home(NODES), &["get".as_ref(), link.as_ref(), "-o".as_ref(), copy.as_ref()]).await?;
    let seconds = started.elapsed().as_secs_f64();
    out.hint(format!("4. A stranger with only the link fetched it in {seconds:.2} s."));
    let found = ask(&home(NODES), &["hash".as_ref(), copy.as_ref()]).await?;
    ensure!(found == expected, "the copy differs from the original");
    Ok(
        json!({ "id": found["id"], "bytes": found["bytes"], "identical": true, "get_seconds": seconds }),
    )
}

fn sample(scratch: &Path) -> Result<PathBuf> {
    let (path, mut bytes) = (scratch.join("sample.bin"), vec![0; SAMPLE_LEN]);
    fastrand::fill(&mut bytes);
    std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

fn chordfs(home: &Path) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .arg("--home")
        .arg(home)
        .args(["--json", "--quiet"])
        .stdin(Stdio::null())
        .kill_on_drop(true);
    Ok(command)
}

async fn start_node(home: &Path, flags: &[&str]) -> Result<Child> {
    let mut command = chordfs(home)?;
    let mut node = command
        .args(["node", "--listen", "127.0.0.1:0"])
        .args(flags)
        .stdout(Stdio::piped())
        .spawn()?;
    let stdout = node.stdout.as_mut().context("a node has no output")?;
    BufReader::new(stdout).lines().next_line().await?.context("a node did not start")?;
    Ok(node)
}

async fn ask(home: &Path, args: &[&OsStr]) -> Result<Value> {
    let done = chordfs(home)?.args(args).output().await?;
    if !done.status.success() {
        bail!("{}", String::from_utf8_lossy(&done.stderr).trim().trim_start_matches("error: "));
    }
    Ok(serde_json::from_slice(&done.stdout)?)
}

fn text<'a>(fields: &'a Value, name: &str) -> Result<&'a str> {
    fields[name].as_str().with_context(|| format!("a command printed no {name}"))
}
