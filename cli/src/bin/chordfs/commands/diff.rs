//! `diff`, and the list of changes that `publish --dry-run` prints too.

use std::{ffi::OsStr, path::Path};

use anyhow::Result;
use chordfs::{
    Differences, Side,
    files::{Change, Printable, Subset},
};
use serde_json::{Value, json};

use super::{Context, fetch::shown};
use crate::{
    args::{DiffArgs, TypedTarget},
    output::{LongList, count},
};

pub async fn run(cx: &Context, args: DiffArgs) -> Result<()> {
    let subset = args.patterns.subset()?;
    // In `diff data data`, the first is the name and the second is the folder.
    let newer = side(cx, &args.newer, true).await?;
    let older = side(cx, &args.older, !matches!(newer, Side::Local(_))).await?;
    let differences = cx.client.diff(&older, &newer).await?;
    let [added, removed, changed] = print(cx, &json!({}), Some(differences), &subset).await?;
    let local = [&older, &newer].into_iter().find_map(|side| match side {
        Side::Local(path) => Some(format!(" {} is the local one.", Printable::path(path))),
        _ => None,
    });
    cx.out.hint(match added + removed + changed {
        0 if !subset.is_everything() => format!(
            "None of the files that the patterns choose differs.{}",
            local.unwrap_or_default()
        ),
        0 => format!("No file differs.{}", local.unwrap_or_default()),
        _ => format!(
            "{added} added, {changed} changed and {removed} removed.{}",
            local.unwrap_or_default()
        ),
    });
    Ok(())
}

/// `prefers_local` decides for a bare name that is also a local path.
async fn side(cx: &Context, text: &OsStr, prefers_local: bool) -> Result<Side> {
    let path = Path::new(text);
    let is_spelled_as_path =
        path.has_root() || [".", ".."].iter().any(|start| path.starts_with(start));
    match TypedTarget::parse(text.as_encoded_bytes()) {
        _ if is_spelled_as_path => {}
        Ok(target) if target.is_bare_name() && prefers_local && path.exists() => {}
        Err(_) if path.exists() => {}
        target => return Ok(Side::Published(target?.resolve(&cx.client).await?.into())),
    }
    Ok(Side::Local(path.into()))
}

/// Prints the `differences` that `subset` chooses, with `fields` before them in JSON. Returns how many were added,
/// removed and changed.
pub async fn print(
    cx: &Context,
    fields: &Value,
    mut differences: Option<Differences>,
    subset: &Subset,
) -> Result<[u64; 3]> {
    let (mut list, mut matcher, mut counts) =
        (LongList::new(cx.out, fields, "changes"), subset.matcher()?, [0; 3]);
    let mut left_out = 0u64;
    while let Some(differences) = &mut differences
        && let Some((path, change)) = differences.next().await?
    {
        let (at, word) = match change {
            _ if !matcher.chooses(&path) => {
                left_out += 1;
                continue;
            }
            Change::Added => (0, "added"),
            Change::Removed => (1, "removed"),
            _ => (2, "changed"),
        };
        counts[at] += 1;
        list.push(
            || json!({ "path": shown(&path), "change": change }),
            || format!("{word:7}  {}", shown(&path)),
        )?;
    }
    if left_out > 0 && counts == [0; 3] {
        tracing::warn!("the patterns leave out {}", count(left_out, "difference", "differences"));
    }
    list.finish().map(|()| counts)
}
