//! The commands that read content: `get` and `cat`.

use std::{ops::Range, path::Path};

use anyhow::Result;
use chordfs::{
    Fetched, GetOptions, Opened, Progress, Target,
    blockstore::offload,
    files::{Change, Printable},
    text::size,
};
use futures::TryStreamExt;
use serde_json::json;

use super::Context;
use crate::{
    args::GetArgs,
    failure::usage,
    interrupt::{OnInterrupt, stop_signal},
    output::{Output, confirm_stdout, count, table, to_stdout},
};

/// How many batches `cat` fetches ahead while it writes.
const READ_AHEAD: usize = 12;

pub async fn get(cx: &Context, args: GetArgs) -> Result<()> {
    let mut options = match (args.output, args.into) {
        (Some(path), _) if path == Path::new("-") => {
            return Err(usage("`chordfs cat` writes to stdout; a file named - is ./-"));
        }
        (Some(path), _) => GetOptions::to(path),
        (None, Some(folder)) => GetOptions::inside(folder),
        (None, None) => GetOptions::default(),
    };
    options.may_replace = args.force;
    options.reuse = args.reuse;
    options.subset = args.patterns.subset()?;
    options.is_dry_run = args.dry_run;
    options.skips_unfit = args.skip_unfit;
    if args.no_share {
        options.settings.set("share", "off")?;
    }
    if let Some(rate) = &args.limit_up {
        options.settings.set("limit-up", rate)?;
    }
    let (progress, out, target) =
        (&options.progress.clone(), cx.out, &cx.target(&args.what).await?);
    let hint =
        OnInterrupt::new(move || out.hint("\nInterrupted. The same command resumes the download."));
    let fetch = async {
        match args.seed {
            true => cx.client.get_and_seed(target, options).await,
            false => Ok((cx.client.get(target, options).await?, None)),
        }
    };
    let (fetched, seed) = out.track("fetching", progress, fetch).await?;
    drop(hint);
    let Some(_seed) = seed else {
        if args.seed {
            out.hint("There is nothing to seed: readers share only content of 4 MiB or more, from a ring.");
        }
        return report(out, &fetched, progress, args.dry_run);
    };
    let stopped = stop_signal()?;
    report(out, &fetched, progress, false)?;
    out.hint("Serving it to other readers until Ctrl-C.");
    out.track_seeding(progress, stopped).await;
    out.hint(format!("Gave {} to other readers.", size(progress.given())));
    Ok(())
}

fn report(out: Output, fetched: &Fetched, progress: &Progress, is_dry_run: bool) -> Result<()> {
    let listed = fetched.changes.listed();
    let changes =
        listed.iter().map(|(path, change)| json!({ "path": shown(path), "change": change }));
    let total = |kind| fetched.changes.count(kind);
    let fields = json!({
        "changes": changes.collect::<Vec<_>>(),
        "removed": total(Change::Removed),
        "overwritten": total(Change::Changed),
        "path": fetched.path.to_string_lossy(),
        "bytes": fetched.bytes,
        "fetched_bytes": fetched.fetched_bytes,
        "reused_bytes": fetched.reused_bytes,
        "skipped": fetched.skipped,
        "taken_bytes": progress.taken(),
        "given_bytes": progress.given(),
    });
    if is_dry_run {
        let (added, removed, overwritten) = (
            count(total(Change::Added), "entry", "entries"),
            total(Change::Removed),
            total(Change::Changed),
        );
        out.hint(format!(
            "Nothing was changed. At {} this would add {added}, remove {removed} and overwrite {overwritten}.",
            Printable::path(&fetched.path)
        ));
        return out
            .result(&fields, describe(fetched, ["would add", "would remove", "would overwrite"]));
    }
    if fetched.skipped > 0 {
        tracing::warn!(
            "left out {} that this disk cannot hold",
            count(fetched.skipped, "entry", "entries")
        );
    }
    if !listed.is_empty() {
        out.hint(describe(fetched, ["added", "removed", "overwrote"]));
    }
    out.result(&fields, Printable::path(&fetched.path).to_string())
}

pub fn shown(path: &[u8]) -> String {
    if path.is_empty() { ".".into() } else { Printable(path).to_string() }
}

/// Formats a line for each change. The array holds the verbs for adding, removing and overwriting.
fn describe(fetched: &Fetched, [adds, removes, overwrites]: [&str; 3]) -> String {
    let kinds = [(Change::Added, adds), (Change::Changed, overwrites), (Change::Removed, removes)];
    let (listed, mut rows) = (fetched.changes.listed(), Vec::new());
    for (kind, verb) in kinds {
        let before = rows.len();
        for (inside, _) in listed.iter().filter(|(_, change)| *change == kind) {
            let path = chordfs_platform::path::beneath(&fetched.path, inside);
            rows.push([verb.into(), Printable::path(&path).to_string()]);
        }
        let unlisted = fetched.changes.count(kind) - (rows.len() - before) as u64;
        rows.extend((unlisted > 0).then(|| [verb.into(), format!("and {unlisted} more")]));
    }
    table(rows)
}

pub async fn cat(cx: &Context, target: &Target, range: Range<u64>) -> Result<()> {
    let reader = cx.client.reader(target).await?;
    let Opened { tree, node, .. } = reader.follow_tree(target).await?;
    let file = node.into_file()?;
    let mut pieces = std::pin::pin!(tree.read(&file, range, READ_AHEAD));
    while let Some(piece) = pieces.try_next().await? {
        offload(move || to_stdout(&piece)).await?;
    }
    offload(confirm_stdout).await
}
