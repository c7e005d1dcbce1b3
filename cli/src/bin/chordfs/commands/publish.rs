//! `publish`, `unwatch` and `hash`.

use std::path::PathBuf;

use anyhow::Result;
use chordfs::{
    Input, Label, PublishOptions, PublishPreview, Published,
    files::{Printable, Subset},
    text::{date, size},
};
use chordfs_platform::path::Resolve;
use serde_json::json;

use super::{Context, diff, input, members::warn_if_private};
use crate::{
    args::{InputArgs, PublishArgs},
    failure::usage,
    output::{count, length_of},
};

pub async fn hash(cx: &Context, args: &InputArgs) -> Result<()> {
    let (input, options) = input::prepare(cx, args).await?;
    let progress = options.progress.clone();
    let packed = cx.out.track("hashing", &progress, cx.client.hash(input, options)).await?;
    input::sum_up_warnings();
    let id = packed.root.id.to_string();
    let fields = json!({ "id": id, "bytes": packed.totals.bytes, "files": packed.totals.files });
    cx.out.result(&fields, &id)
}

pub async fn unwatch(cx: &Context, label: &Label) -> Result<()> {
    let folder = cx.client.unwatch(label).await?;
    cx.out.hint(format!(
        "{} is no longer watched. Its versions stay published.",
        Printable::path(&folder)
    ));
    cx.out.result(&json!({ "folder": folder.to_string_lossy() }), "")
}

pub async fn publish(cx: &Context, args: PublishArgs) -> Result<()> {
    let watched = match &args.input.paths[..] {
        _ if !args.watch => None,
        [path] if path.is_dir() || (!path.exists() && path.as_os_str() != "-") => Some(path),
        _ => return Err(usage("--watch takes one folder")),
    };
    let (input, pack) = input::prepare(cx, &args.input).await?;
    let progress = pack.progress.clone();
    let mut options = PublishOptions::default();
    options.pack = pack;
    options.name = args.name.clone();
    options.keywords = args.keywords;
    options.checksums = args.checksums;
    options.encrypt = args.encrypt;
    options.no_encrypt = args.no_encrypt;
    options.keeps_lease = args.lease.is_none();
    if let Some(lease) = &args.lease {
        options.lease = lease.confirmed("--lease");
        if lease.may_mean_months() {
            tracing::warn!(
                "--lease is {}, because `m` means minutes; months are `months`",
                length_of(options.lease)
            );
        }
    }
    let asked_lease = options.lease;
    options.min_copies = args.min_copies;
    options.reread = args.reread;
    options.retention = args.keep;
    options.message = args.message.filter(|text| !text.trim().is_empty());
    options.if_changed = args.if_changed;
    options.times = (args.times || args.no_times).then_some(args.times);
    options.listed = (args.listed || args.no_listed).then_some(args.listed);
    options.parity = (args.parity || args.no_parity).then_some(args.parity);
    if args.dry_run {
        if options.retention.is_some() {
            cx.out.hint("This does not show which older versions --keep would let go.");
        }
        return preview(cx, input, options).await;
    }
    let was_watched = match &args.name {
        Some(label) => cx.client.watched_folder(label).await.unwrap_or_default(),
        None => None,
    };
    let publishing = async {
        match watched {
            Some(folder) => cx.client.watch(folder, options).await,
            None => cx.client.publish(input, options).await,
        }
    };
    let published = cx.out.track("publishing", &progress, publishing).await?;

    input::sum_up_warnings();
    print_result(cx, &published)?;
    if published.link.key.is_some() && !args.encrypt {
        cx.out.hint("This name is encrypted, so this version is too. --no-encrypt would publish it in plain text.");
    }
    if published.lease != asked_lease {
        cx.out.hint(format!(
            "This name has a lease of {}, so this version has too. --lease changes it.",
            length_of(published.lease)
        ));
    }
    warn_if_empty(&published, args.input.paths.iter().all(|path| input::is_stream(path)));
    warn_if_shrunk(cx, &published, args.watch);
    warn_if_short(cx, &published);
    warn_if_private("link", &published.link.addrs);
    advise(cx, &published);
    let is_elsewhere = |folder: &&PathBuf| {
        args.input.paths.iter().any(|path| path.resolved().ok().as_ref() != Some(folder))
    };
    match (
        was_watched.as_ref().filter(is_elsewhere).map(|folder| Printable::path(folder)),
        args.watch,
    ) {
        (Some(folder), true) => {
            tracing::warn!("{folder} is no longer watched, because a name has one folder")
        }
        (Some(folder), false) => {
            tracing::warn!("this name watches {folder}, whose next change replaces this version")
        }
        (None, _) => {}
    }
    if args.watch && (args.limit_up.is_some() || args.limit_down.is_some()) {
        tracing::warn!(
            "later versions keep to the node's limits, not this command's; `chordfs set limit-up RATE` sets one"
        );
    }
    if args.watch && cx.client.home().has_running_node().await {
        cx.out.hint("The node publishes the folder again whenever it has changed. `chordfs unwatch NAME` ends that.");
    } else if args.watch {
        tracing::warn!(
            "no node is running, so changes are published only once `chordfs node` runs"
        );
    }
    Ok(())
}

async fn preview(cx: &Context, input: Input, options: PublishOptions) -> Result<()> {
    let progress = options.pack.progress.clone();
    let PublishPreview { id, totals, new_bytes, is_encrypted, since_version, changes, .. } =
        cx.out.track("reading", &progress, cx.client.preview_publish(input, options)).await?;
    input::sum_up_warnings();
    let is_compared = changes.is_some();
    let fields = json!({
        "id": id.map(|id| id.to_string()), "bytes": totals.bytes, "files": totals.files, "new_bytes": new_bytes,
        "encrypted": is_encrypted, "since_version": since_version, "compared": is_compared,
    });
    let [added, removed, changed] = diff::print(cx, &fields, changes, &Subset::default()).await?;
    cx.out.hint(format!(
        "Nothing was stored. This would publish {}, {} ({} new), {}.",
        count(totals.files, "file", "files"),
        size(totals.bytes),
        size(new_bytes),
        if is_encrypted { "encrypted" } else { "in plain text" }
    ));
    match since_version {
        _ if !is_compared => cx
            .out
            .hint("The files are not listed, because it is very large or its encryption changes."),
        Some(number) => cx.out.hint(format!(
            "Since version {number}: {added} added, {changed} changed and {removed} removed."
        )),
        None => {}
    }
    Ok(())
}

fn print_result(cx: &Context, published: &Published) -> Result<()> {
    let id = published.id.to_string();
    let link = published.full_link().to_string();
    let mut fields = json!({
        "id": id,
        "link": link,
        "bytes": published.totals.bytes,
        "new_bytes": published.new_bytes,
        "files": published.totals.files,
        "copies": published.copies,
        "leased_until": published.leased_until,
    });
    if let Some((name, version)) = &published.version {
        fields["name"] = name.to_string().into();
        fields["version"] = (*version).into();
        fields["released_bytes"] = published.released_bytes.into();
        fields["unchanged"] = published.is_unchanged.into();
        let start =
            if published.is_unchanged { "Nothing has changed since version" } else { "Version" };
        cx.out.hint(format!("{start} {version} of {}", Printable(name.to_string().as_bytes())));
    }
    // The id leads neither to the key nor to the times.
    cx.out.result(
        &fields,
        if published.link.key.is_some() || published.times.is_some() { link } else { id },
    )
}

/// Warns if the published content is empty. The command that feeds the pipe may have failed, and
/// nothing else would tell the user.
fn warn_if_empty(published: &Published, is_stream: bool) {
    if !published.is_empty {
        return;
    }
    let what = match (is_stream, published.totals.bytes) {
        (true, 0) => "the input was empty",
        (false, 0) => "what was published is empty",
        _ => "the input is an archive that is empty, or nearly so",
    };
    match &published.version {
        Some((name, version)) => {
            let label = Printable(name.label.as_str().as_bytes());
            let way_back = format!(
                ". It does not count for --keep, and `chordfs unpublish {label}@{version}` takes the name back"
            );
            let way_back = if *version > 1 { &way_back[..] } else { "" };
            tracing::warn!("{what}, and the name `{label}` now leads to that{way_back}");
        }
        None if is_stream => tracing::warn!("{what}"),
        None => {}
    }
}

/// A second machine with fewer files, or the wrong folder, would otherwise replace a name unnoticed.
fn warn_if_shrunk(cx: &Context, published: &Published, is_watched: bool) {
    let Some(((name, _), (number, bytes))) = published.version.as_ref().zip(published.replaced)
    else {
        return;
    };
    if published.is_empty || published.totals.bytes >= bytes.div_ceil(2) {
        return;
    }
    let text = format!(
        "this replaces version {number}, which has {}, and mirrors follow it. While that version is kept, `chordfs revert {}@{number}` goes back",
        size(bytes),
        Printable(name.label.as_str().as_bytes())
    );
    if is_watched { tracing::warn!("{text}") } else { cx.out.hint(format!("Note that {text}.")) }
}

fn warn_if_short(cx: &Context, published: &Published) {
    let Published { wanted_copies: wanted, shortage, .. } = published;
    if published.copies >= *wanted || published.is_offline {
        return;
    }
    if shortage.is_empty() {
        cx.out.hint(format!(
            "The ring has too few live hosts for the {wanted} copies it wants. The rest are made when more join or return."
        ));
    } else {
        tracing::warn!(
            "some blocks have fewer than {wanted} copies ({shortage}); repair adds the rest when it can"
        );
    }
}

fn advise(cx: &Context, published: &Published) {
    cx.out.hint(format!(
        "{} {}, {} ({} new), {}in {}.",
        if published.is_unchanged { "Renewed" } else { "Published" },
        count(published.totals.files, "file", "files"),
        size(published.totals.bytes),
        size(published.new_bytes),
        if published.link.key.is_some() { "encrypted, " } else { "" },
        count(published.copies, "copy", "copies"),
    ));
    cx.out.hint(format!(
        "It is kept at least until {}, and beyond that while a node with this publisher key runs.",
        date(published.leased_until)
    ));
    if published.is_listed {
        let key = if published.link.key.is_some() { ", and get its key," } else { "" };
        cx.out.hint(format!(
            "All members see this name{key} in `chordfs names`. --no-listed ends that."
        ));
    }
    if published.released_bytes > 0 {
        cx.out.hint(format!(
            "Ended the leases on {} that nothing kept needs.",
            size(published.released_bytes)
        ));
    }
    if published.is_offline {
        cx.out.hint(
            "No node is running, so it is only in this home. `chordfs node` serves and spreads it.",
        );
        if published.link.addrs.is_empty() {
            cx.out.hint("Publish it again then, for a link that works on other machines.");
        }
    }
    cx.out.hint(format!("Fetch it with:\n  chordfs get {}", published.full_link()));
}
