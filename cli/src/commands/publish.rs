//! `publish` and `hash`.

use std::{os::unix::ffi::OsStrExt, path::Path, sync::Arc};

use anyhow::{Result, bail};
use chordfs_blockstore::offload;
use chordfs_fs_layer::{
    Error as FileError, Files, Link, Name, PackOptions, Pointer, Printable, PublishOptions,
    Published, Secret, Source, Words,
};
use parking_lot::Mutex;
use serde_json::json;

use super::{Context, shortage};
use crate::{
    access::Access,
    args::{Input, PublishArgs},
    failure::Exit,
    home::Publication,
    node::{
        control::{self, Request},
        renewal,
    },
    output::{count, size},
    resolve::Resolver,
};

pub async fn hash(cx: &Context, input: &Input) -> Result<()> {
    let (source, options) = prepare(cx, input)?;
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
    let file_name = file_name(&args.input.path);
    let keywords = keywords(&args, &file_name)?;
    let mut options = PublishOptions::default();
    let source;
    (source, options.pack) = prepare(cx, &args.input)?;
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
    if published.copies < wanted && !is_offline {
        shortage::warn(cx.out, wanted, &client.obstacles());
    }
    advise(cx, &published, &publication.link, is_offline);
    Ok(())
}

fn prepare(cx: &Context, input: &Input) -> Result<(Source, PackOptions)> {
    let mut options = PackOptions::default();
    options.exclude(&input.exclude)?;
    options.secret_folder = Some(cx.home.path().into());
    options.on_skip = Some(|path, why| tracing::warn!("skipped {}: {why}", Printable::path(path)));
    if input.path == Path::new("-") {
        return Ok((Source::Reader(Box::new(std::io::stdin())), options));
    }
    let whole = input.path.canonicalize().unwrap_or_default();
    if whole.extension().is_some_and(|kind| kind == "key")
        && whole.parent() == cx.home.path().canonicalize().ok().as_deref()
    {
        bail!("{} is one of this home's secrets, and is not published", input.path.display());
    }
    if cx.out.shows_progress() {
        let (path, options) = (input.path.clone(), options.clone());
        tokio::task::spawn_blocking(move || {
            options.progress.set_total(chordfs_fs_layer::measure(&path, &options));
        });
    }
    Ok((Source::Path(input.path.clone()), options))
}

/// Empty for a stream, which has no name worth passing on.
fn file_name(path: &Path) -> Vec<u8> {
    if path == Path::new("-") || !(path.is_file() || path.is_dir()) {
        return Vec::new();
    }
    let whole = path.canonicalize().unwrap_or_default();
    path.file_name().or(whole.file_name()).unwrap_or_default().as_bytes().to_vec()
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
