//! The commands about what this home keeps alive: `list`, `unpublish` and `mirror`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use chordfs_fs_layer::{Link, Pointer, Printable, Progress, Subject, Target};
use serde_json::json;

use super::Context;
use crate::{
    args::MirrorArgs,
    failure::Exit,
    home::{Mirror, Publication},
    node::{
        control::{self, Request},
        mirrors::Synced,
        status::Kept,
    },
    output::{count, size, table},
    resolve::{file_name, full_name},
};

pub fn list(cx: &Context) -> Result<()> {
    let kept = Kept::all_in(&cx.home)?;
    let row = |kept: &Kept| {
        let version = kept.version.map(|version| format!("@{version}")).unwrap_or_default();
        let part = kept.part.as_ref().map(|part| format!("/{part}")).unwrap_or_default();
        let to = kept.to.as_ref().map(|to| format!(" -> {to}")).unwrap_or_default();
        let (id, bytes) =
            (kept.id.clone().unwrap_or("(not yet fetched)".into()), kept.bytes.map(size));
        [
            kept.kind.into(),
            id,
            bytes.unwrap_or("?".into()),
            format!(
                "{}{version}{part}{to}",
                match (&kept.name, &kept.part) {
                    (Some(name), _) if kept.kind == "mirrored" => name,
                    (_, Some(_)) => "…",
                    _ => &kept.title,
                }
            ),
        ]
    };
    if kept.is_empty() {
        cx.out.hint("This home publishes and mirrors nothing.");
    }
    cx.out.result(&json!({ "items": kept }), table(kept.iter().map(row)))
}

/// What a whole publication goes by, and its version if one is named.
fn pointer(cx: &Context, target: &Target) -> Result<(Pointer, Option<u64>)> {
    match &target.subject {
        Subject::Id(id) | Subject::Hex(id) => Ok((Pointer::Id(*id), None)),
        Subject::Name { publisher, label, version } => {
            Ok((Pointer::Name(full_name(&cx.home, *publisher, label)?), *version))
        }
        Subject::Checksum(_) => {
            Err(Exit::Usage.because("this takes an id, a link or a name, not a checksum"))
        }
    }
}

pub async fn unpublish(cx: &Context, target: &Target) -> Result<()> {
    if !target.path.is_empty() {
        return Err(Exit::Usage.because("this takes a whole publication, not a path inside one"));
    }
    let (pointer, version) = pointer(cx, target)?;
    let is_meant = |own: &Publication| {
        pointer == Pointer::Id(own.id)
            || (pointer == own.link.pointer && version.is_none_or(|_| version == own.version))
    };
    let meant: Vec<_> = cx.home.publications()?.into_iter().filter(is_meant).collect();
    if meant.is_empty() {
        return Err(Exit::NotFound
            .because("this home does not publish that; `chordfs list` shows what it does"));
    }
    meant.iter().try_for_each(|own| cx.home.remove_publication(own))?;
    control::tell(&cx.home, &Request::Refresh).await;
    cx.out.hint(format!(
        "Stopped renewing {}. This erases nothing: hosts serve their copies until the lease ends and they need the room.",
        count(meant.len() as u64, "publication", "publications")
    ));
    cx.out.result(&json!({ "unpublished": meant.len() }), "")
}

pub async fn mirror(cx: &Context, args: MirrorArgs) -> Result<()> {
    let target = &args.what.target;
    let (mut pointer, mirrors) = (pointer(cx, target), cx.home.mirrors()?);
    // The label is enough to stop the one mirror that has it.
    if let Subject::Name { publisher: None, label, version } = &target.subject
        && args.stop
        && let [name, ref others @ ..] = mirrors
            .iter()
            .filter_map(Mirror::name)
            .filter(|name| name.label == *label)
            .collect::<Vec<_>>()[..]
        && others.iter().all(|other| *other == name)
    {
        pointer = Ok((Pointer::Name(name.clone()), *version));
    }
    let (pointer, stays_at) = pointer?;
    let ring = cx.home.membership()?.ok_or_else(control::not_running)?.tag();
    let linked = target.link.as_ref();
    let link = Link {
        pointer,
        key: linked
            .and_then(|link| link.key)
            .filter(|_| args.to.is_some() || !target.path.is_empty()),
        file_name: file_name(target).unwrap_or_default().into(),
        is_executable: linked.is_some_and(|link| link.is_executable),
        ring,
        addrs: linked.map(|link| link.addrs.clone()).unwrap_or_default(),
    };
    let to = args.to.as_deref().map(whole_path).transpose()?;
    let mirror = Mirror { link, stays_at, part: target.path.clone(), to, held: None };
    if args.stop {
        return stop(cx, &mirror).await;
    }
    let replaced = mirrors.into_iter().find(|old| old.key() == mirror.key() && old.to != mirror.to);
    let (request, progress) = (Request::Mirror(Box::new(mirror)), Progress::default());
    let asking = control::ask::<Synced>(&cx.home, &request, &progress);
    let synced = cx.out.track("mirroring", &progress, asking).await;
    let synced = match synced {
        Err(error)
            if Exit::of(&error) == Exit::NotFound
                && linked.is_some_and(|link| link.ring != ring) =>
        {
            return Err(
                error.context("that link is from another ring, and a node mirrors only its own")
            );
        }
        synced => synced?.ok_or_else(control::not_running)?,
    };
    cx.out.hint(format!(
        "This node holds all of it and keeps it alive ({} fetched).",
        size(synced.fetched_bytes)
    ));
    if let Some(folder) = replaced.and_then(|old| old.to) {
        cx.out.hint(format!("{} is no longer kept up to date.", Printable::path(&folder)));
    }
    cx.out.result(&synced, synced.id.to_string())
}

async fn stop(cx: &Context, given: &Mirror) -> Result<()> {
    let is_meant = |mirror: &Mirror| {
        let is_of_it = mirror.key_of_whole() == given.key_of_whole()
            || mirror.held.is_some_and(|held| given.link.pointer == Pointer::Id(held.id));
        is_of_it && (given.part.is_empty() || given.part == mirror.part)
    };
    let mut meant: Vec<_> =
        cx.home.mirrors()?.into_iter().filter(is_meant).map(|mirror| mirror.key()).collect();
    if meant.contains(&given.key()) {
        meant = vec![given.key()];
    }
    if meant.is_empty() {
        return Err(Exit::NotFound
            .because("this home does not mirror that; `chordfs list` shows what it does"));
    }
    for key in &meant {
        let request = Request::StopMirror { key: key.clone() };
        if control::ask::<()>(&cx.home, &request, &Progress::default()).await?.is_none() {
            cx.home.remove_mirror(key)?;
        }
    }
    cx.out.result(&json!({ "stopped": meant.len() }), "")
}

/// The node has another working folder, and replaces the folder that a symlink leads to.
fn whole_path(path: &Path) -> Result<PathBuf> {
    let whole = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    whole.to_str().context("the path of a mirror's folder must be UTF-8")?;
    Ok(whole.components().collect())
}
