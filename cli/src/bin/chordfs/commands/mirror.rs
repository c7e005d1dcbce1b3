//! `mirror`.

use anyhow::{Result, bail};
use chordfs::{
    MirrorOptions, Mirrored, Progress,
    files::Printable,
    text::{report, size},
};
use serde_json::{Value, json};

use super::Context;
use crate::{args::MirrorArgs, output::count};

pub async fn run(cx: &Context, args: MirrorArgs) -> Result<()> {
    let target = match &args.what {
        Some(what) => Some(cx.target(what).await?),
        None => None,
    };
    if args.stop {
        let stopped = match &target {
            Some(target) => cx.client.stop_mirror(target).await?,
            None => cx.client.stop_mirroring_all().await?,
        };
        return cx.out.result(&json!({ "stopped": stopped }), "");
    }
    let mut options = MirrorOptions::default();
    options.folder = args.to;
    options.subset = args.patterns.subset()?;
    options.on_update = args.on_update;
    let (progress, is_whole) = (options.progress.clone(), options.subset.is_everything());
    let Some(target) = target else { return all(cx, options, &progress).await };
    let mirrored =
        cx.out.track("mirroring", &progress, cx.client.mirror_with(&target, options)).await?;
    cx.out.hint(format!(
        "This node holds {} and keeps it alive ({} fetched).",
        if is_whole { "all of it" } else { "what the patterns choose" },
        size(mirrored.fetched_bytes)
    ));
    if let Some(folder) = &mirrored.former_folder {
        cx.out.hint(format!("{} is no longer kept up to date.", Printable::path(folder)));
    }
    if mirrored.has_dropped_options {
        cx.out.hint("This replaces the earlier mirror, whose patterns or --on-update command no longer apply.");
    }
    cx.out.result(&fields_of(&mirrored), mirrored.id.to_string())
}

async fn all(cx: &Context, options: MirrorOptions, progress: &Progress) -> Result<()> {
    let outcomes = cx.out.track("mirroring", progress, cx.client.mirror_all(options)).await?;
    let (mut mirrors, mut titles, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    for (title, outcome) in outcomes {
        let shown = Printable(title.as_bytes()).to_string();
        match outcome {
            Ok(mirrored) => {
                let mut fields = fields_of(&mirrored);
                fields["name"] = title.into();
                mirrors.push(fields);
                titles.push(shown);
            }
            Err(error) => failures.push(format!("{shown}: {}", report(&error))),
        }
    }
    cx.out.hint(format!(
        "This node holds {}, and mirrors whatever members list from now on.",
        count(mirrors.len() as u64, "listed name", "listed names")
    ));
    if !failures.is_empty() {
        bail!("the node keeps trying these: {}", failures.join("; "));
    }
    cx.out.result(&json!({ "mirrors": mirrors }), titles.join("\n"))
}

fn fields_of(Mirrored { id, version, fetched_bytes, .. }: &Mirrored) -> Value {
    json!({ "id": id.to_string(), "version": version, "fetched_bytes": fetched_bytes })
}
