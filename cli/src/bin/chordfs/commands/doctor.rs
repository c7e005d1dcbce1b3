//! `doctor`.

use anyhow::{Result, bail};
use chordfs::{Problem, Progress, files::Printable};
use serde_json::json;

use super::Context;
use crate::output::count;

pub async fn run(cx: &Context) -> Result<()> {
    let problems = cx.out.track("checking", &Progress::default(), cx.client.diagnose()).await?;
    let describe = |problem: &Problem| {
        format!("- {}\n  {}.", Printable(problem.message.as_bytes()), problem.advice)
    };
    let text = match &problems[..] {
        [] => "All is well.".into(),
        problems => problems.iter().map(describe).collect::<Vec<_>>().join("\n"),
    };
    let printed = cx.out.result(&json!({ "problems": problems }), text);
    if !problems.is_empty() {
        bail!("found {}", count(problems.len() as u64, "problem", "problems"));
    }
    if cx.client.status().await?.neighbours == 0 {
        cx.out.hint(
            "Nobody else has joined, so nothing shows yet that this node can be reached from outside. The first friend's \
             `chordfs node --join` will.",
        );
    }
    printed
}
