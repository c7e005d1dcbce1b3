//! `publish` and `hash`.

use std::sync::Arc;

use anyhow::Result;
use chordfs_blockstore::offload;
use chordfs_fs_layer::{
    Error as FileError, Files, Link, Name, Pointer, Printable, PublishOptions, Published, Secret,
    Words,
};
use parking_lot::Mutex;
use serde_json::json;

use super::{Context, input, shortage};
use crate::{
    access::Access,
    args::{InputArgs, PublishArgs},
    failure::Exit,
    home::Publication,
    node::{
        control::{self, Request},
        renewal,
    },
    output::{count, size},
    resolve::Resolver,
};

pub async fn hash(cx: &Context, args: &InputArgs) -> Result<()> {
    let (source, options) = input::prepare(cx, args).await?;
    let progress = options.progress.clone();
    let hashing = offload(move || chordfs_fs_layer::hash(source, &options));
    let packed = cx.out.track("hashing", &progress, hashing).await?;
    let (id, totals) = (packed.root.id.to_string(), packed.totals);
    cx.out.result(&json!({ "id": id, "bytes": totals.bytes, "files": totals.files }), &id)
}

pub async fn publish(cx: &Context, args: PublishArgs) -> Result<()> {
    if args.lease.0.as_secs() == 0 {
        return Err(Exit::Usage.because("a lease is at least a second long"));
    }
    let file_name = input::file_name(&args.input.paths);
    let keywords = keywords(&args, &file_name)?;
    let mut options = PublishOptions::default();
    let source;
    (source, options.pack) = input::prepare(cx, &args.input).await?;
    let (mut access, ring) = Access::as_member(&cx.home, &cx.peers).await?;
    let wanted = ring.charter().replicas;
    if let Some(copies) = args.min_copies {
        if copies > wanted {
            return Err(Exit::Usage
                .because(format!("--min-copies is {copies}, and this ring keeps {wanted}")));
        }
        access.files = Files::new(access.files.client().with_min_copies(copies));
    }
    let client = access.files.client().clone();
    let explain = |error: FileError| shortage::explain(error.into(), &client.obstacles());
    let (author, lease) = (cx.home.publisher()?, args.lease.0.into());
    let records = Arc::new(Mutex::new(cx.home.new_record_file()));
    let sink = records.clone();
    options.on_record = Some(Arc::new(move |record| sink.lock().add(record)));
    options.pack.secret = args.encrypt.then(|| Secret::of(&author));
    (options.author, options.lease) = (Some(author.clone()), lease);
    options.is_summing_every_file = args.checksums;

    let progress = options.pack.progress.clone();
    let published = cx
        .out
        .track("publishing", &progress, access.files.publish(source, options))
        .await
        .map_err(explain)?;
    let root = published.root;
    let link = Link {
        pointer: Pointer::Id(root.id),
        key: root.key,
        file_name,
        is_executable: published.is_executable,
        ring: ring.tag(),
        addrs: access.addrs_for(&cx.home, root.id).await?,
    };
    let bytes = published.totals.bytes;
    let mut publication = Publication { id: root.id, link, version: None, bytes, lease, keywords };
    if let Some(label) = args.name {
        let (name, resolver) = (
            Name { publisher: author.peer_id(), label },
            Resolver::for_owner(&access.files, &cx.home),
        );
        let signing =
            access.files.publish_version(&author, &name.label, root, resolver.seen(&name), lease);
        let (version, signed) = signing.await.map_err(explain)?;
        signed.iter().for_each(|record| records.lock().add(record));
        resolver.remember(&name, &version).await;
        publication.version = Some(version.number());
        publication.link.key = root.key.map(|_| name.key(&Secret::of(&author)));
        publication.link.pointer = Pointer::Name(name);
    }
    cx.home.save_publication(&publication, &mut records.lock())?;
    let indexed = renewal::index(&access.files, &cx.home, &ring, &publication).await;
    for word in indexed.map_err(|error| shortage::explain(error, &client.obstacles()))? {
        tracing::warn!(
            "`{word}` is too common to take another entry; its other words will find it"
        );
    }

    control::tell(&cx.home, &Request::Refresh).await;
    let is_offline = access.own_server().is_some();
    access.close().await;
    report(cx, &published, &publication)?;
    warn_if_empty(
        &published,
        &publication,
        args.input.paths.iter().all(|path| input::is_stream(path)),
    );
    if published.copies < wanted && !is_offline {
        shortage::warn(cx.out, wanted, &client.obstacles());
    }
    advise(cx, &published, &publication.link, is_offline);
    Ok(())
}

/// A command before the pipe may have failed, and nothing else would say so.
fn warn_if_empty(published: &Published, publication: &Publication, is_stream: bool) {
    if published.totals.bytes > 0 {
        return;
    }
    let what = if is_stream { "the input was empty" } else { "what was published is empty" };
    match publication.name().zip(publication.version) {
        Some((name, version)) => {
            let label = Printable(name.label.as_str().as_bytes());
            let way_back = format!("; the version before is {label}@{}", version - 1);
            let way_back = if version > 1 { &way_back[..] } else { "" };
            tracing::warn!("{what}, and the name `{label}` now leads to that{way_back}");
        }
        None if is_stream => tracing::warn!("{what}"),
        None => {}
    }
}

/// What to index it under, checked before anything is stored.
fn keywords(args: &PublishArgs, file_name: &[u8]) -> Result<Vec<String>> {
    if args.keywords.is_empty() {
        return Ok(Vec::new());
    }
    let mut keywords = args.keywords.clone();
    keywords.push(String::from_utf8_lossy(file_name).into());
    keywords.extend(args.name.iter().map(|label| label.as_str().into()));
    Words::new(&keywords)?;
    Ok(keywords)
}

fn report(cx: &Context, published: &Published, publication: &Publication) -> Result<()> {
    let (id, link) = (publication.id.to_string(), publication.link.to_string());
    let mut fields = json!({
        "id": id,
        "link": link,
        "bytes": published.totals.bytes,
        "new_bytes": published.new_bytes,
        "files": published.totals.files,
        "copies": published.copies,
    });
    if let Some((name, version)) = publication.name().zip(publication.version) {
        (fields["name"], fields["version"]) = (name.to_string().into(), version.into());
        cx.out.hint(format!("Version {version} of {}", Printable(name.to_string().as_bytes())));
    }
    cx.out.result(&fields, if published.root.key.is_some() { link } else { id })
}

fn advise(cx: &Context, published: &Published, link: &Link, is_offline: bool) {
    cx.out.hint(format!(
        "Published {}, {} ({} new), in {}.",
        count(published.totals.files, "file", "files"),
        size(published.totals.bytes),
        size(published.new_bytes),
        count(published.copies, "copy", "copies"),
    ));
    if is_offline {
        cx.out.hint(
            "No node is running, so it is only in this home. `chordfs node` serves and spreads it.",
        );
        if link.addrs.is_empty() {
            cx.out.hint("Publish it again then, for a link that works on other machines.");
        }
    }
    cx.out.hint(format!("Fetch it with:\n  chordfs get {link}"));
}
