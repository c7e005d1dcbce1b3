//! `check`.

use std::time::Duration;

use anyhow::{Result, bail};
use chordfs::{
    Progress, Target,
    files::{Health, Printable},
    text::roughly,
};
use serde_json::json;

use super::Context;
use crate::output::{count, table};

pub async fn run(cx: &Context, target: &Target, repairs: bool, verifies: bool) -> Result<()> {
    let progress = Progress::default();
    let (health, unproven) = match (repairs, verifies) {
        (true, _) => {
            (cx.out.track("repairing", &progress, cx.client.repair(target)).await?, Vec::new())
        }
        (_, true) => cx.out.track("verifying", &progress, cx.client.verify_copies(target)).await?,
        _ => (cx.client.check(target).await?, Vec::new()),
    };
    for host in &unproven {
        tracing::warn!(
            "the host {host} claimed copies that it could not send; `chordfs ring` shows whose it is. A host repairs \
             what its disk has damaged, so suspect it only if it is named again in a few minutes"
        );
    }
    let shown =
        |path: &[u8]| if path.is_empty() { ".".into() } else { Printable(path).to_string() };
    let at_risk = health
        .at_risk
        .iter()
        .map(|(path, copies)| json!({ "path": shown(path), "copies": copies }));
    let parity = health.parity.map(|parity| {
        json!({ "blocks": parity.blocks, "missing": parity.missing - parity.rebuilt, "rebuilt": parity.rebuilt })
    });
    let fields = json!({
        "blocks": health.blocks,
        "missing": health.missing,
        "recoverable": health.recoverable,
        "rebuilt": health.rebuilt,
        "parity": parity,
        "min_copies": health.min_copies,
        "wanted_copies": health.wanted_copies,
        "lease_seconds": health.lease_left.map(|left| left.as_secs()),
        "at_risk": at_risk.collect::<Vec<_>>(),
        "verified": verifies,
        "unproven_hosts": unproven,
    });
    let rows =
        health.at_risk.iter().map(|(path, copies)| [count(*copies, "copy", "copies"), shown(path)]);
    let printed =
        cx.out.result(&fields, format!("{}\n{}", summary(&health), table(rows)).trim_end());
    match (repairs, health.missing) {
        (true, 1..) => {
            bail!("some blocks are lost, and no parity can rebuild them until more hosts return")
        }
        // A repair succeeds once no block is missing, because the hosts add the remaining copies by
        // themselves.
        (true, 0) => printed,
        (false, _) if health.recoverable > 0 => {
            bail!(
                "some blocks are on no live host; `chordfs check --repair` rebuilds {}",
                health.recoverable
            )
        }
        (false, 1..) => {
            bail!(
                "some blocks are on no live host; unless their hosts return, it must be published again"
            )
        }
        (false, _) if health.min_copies < health.wanted_copies => {
            bail!("nothing is missing, but some blocks have fewer copies than the ring wants")
        }
        (false, _) => printed,
    }
}

fn summary(health: &Health) -> String {
    let (blocks, wanted) =
        (count(health.blocks, "block", "blocks"), count(health.wanted_copies, "copy", "copies"));
    let mut summary = match health.missing {
        0 => format!("{blocks}, 0 missing, each in at least {} of {wanted}", health.min_copies),
        missing => format!("{blocks}, {missing} missing"),
    };
    summary += &match health.lease_left {
        Some(Duration::ZERO) => "\nits lease is over, so hosts may drop it".into(),
        Some(left) => format!("\nleased for {} more", roughly(left)),
        None => "\nsome of its hosts do not tell how long it is leased".into(),
    };
    if let Some(parity) = health.parity {
        summary += &format!(
            "\n{} of parity, {} missing",
            count(parity.blocks, "block", "blocks"),
            parity.missing - parity.rebuilt
        );
        if health.rebuilt + parity.rebuilt > 0 {
            summary += &format!(
                "\nrebuilt {}, and {} of parity",
                count(health.rebuilt, "block", "blocks"),
                parity.rebuilt
            );
        }
    }
    summary
}
