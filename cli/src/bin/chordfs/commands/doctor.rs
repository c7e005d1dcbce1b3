//! `doctor`.

use anyhow::{Result, bail};
use chordfs::{Diagnosis, Problem, Progress, Reason, files::Printable, text::date};

use super::{Context, running::why_not_running};
use crate::output::{count, fitted};

pub async fn run(cx: &Context) -> Result<()> {
    let diagnosis = cx.out.track("checking", &Progress::default(), cx.client.examine()).await?;
    let Diagnosis { health, problems, hints, .. } = &diagnosis;
    let describe = |problem: &Problem| {
        format!("- {}\n  {}.", Printable(problem.message.as_bytes()), problem.advice)
    };
    let mut lines = vec![match problems[..] {
        [] => "All is well.".into(),
        _ => format!("Health: {}", health.level),
    }];
    let node = cx.idle_app.as_ref().and_then(why_not_running);
    lines.extend(node.map(|state| format!("This home's node is {}.", Printable(state.as_bytes()))));
    lines.extend(health.reasons.iter().map(describe_reason));
    lines.extend(problems.iter().skip(health.reasons.len()).map(describe));
    let printed = cx.out.result(&diagnosis, fitted(&lines.join("\n")));
    hints.iter().for_each(|hint| cx.out.hint(hint));
    if !problems.is_empty() {
        bail!("found {}", count(problems.len() as u64, "problem", "problems"));
    }
    printed
}

pub fn describe_reason(reason: &Reason) -> String {
    format!("- {} (since {})\n  {}.", reason.message, date(reason.since), reason.advice)
}
