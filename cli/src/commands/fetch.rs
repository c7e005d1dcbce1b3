//! The commands that read content: `get`, `cat`, `ls` and `check`.

use std::{
    ffi::OsStr,
    ops::Range,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail};
use chordfs_blockstore::offload;
use chordfs_fs_layer::{
    Entry, Error as FileError, Node, Printable, SaveOptions, Scope, Subject, Target,
    check_destination,
};
use data_encoding::HEXLOWER;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::Context;
use crate::{
    args::GetArgs,
    failure::Exit,
    output::{count, size, table, to_stdout},
    resolve::{self, Top},
};

/// Batches in flight while `cat` writes.
const READ_AHEAD: usize = 12;
const LINES_PER_WRITE: usize = 1024;

pub async fn get(cx: &Context, args: GetArgs) -> Result<()> {
    let target = &args.what.target;
    let path = args.output.unwrap_or_else(|| default_path(target));
    if path == Path::new("-") {
        return Err(Exit::Usage.because("`chordfs cat` writes to stdout; a file named - is ./-"));
    }
    let (access, resolver) = cx.reach(target).await?;
    check_destination(&path, args.force).map_err(|error| match error {
        FileError::Exists(_) if path.is_dir() => Exit::Failed.because(format!(
            "{error}; name a new path inside it, or --force replaces it and all that it holds"
        )),
        FileError::Exists(_) => Exit::Failed.because(format!("{error}; --force replaces it")),
        other => other.into(),
    })?;
    let whole = |path: &Path| path.canonicalize().ok();
    if whole(cx.home.path()).zip(whole(&path)).is_some_and(|(home, path)| home.starts_with(path)) {
        bail!("{} holds the chordfs home, and is not replaced", path.display());
    }
    let mut options = SaveOptions::default();
    options.may_replace = args.force;

    let saving = async {
        let check_is_no_folder_path = || match path.as_os_str().as_bytes().ends_with(b"/") {
            true => Err(Exit::Usage.because(format!(
                "this is a file, and -o names the file to create, as in {}NAME",
                path.display()
            ))),
            false => Ok(()),
        };
        let saved = match resolver.top(target).await? {
            Top::Checksummed if target.path.is_empty() => {
                check_is_no_folder_path()?;
                let checksums = target.subject.checksums();
                let saved = access.files.save_by_checksum(&checksums, &path, &options).await;
                saved.map_err(|error| resolve::naming_both(target, error))?
            }
            Top::Checksummed => {
                access.files.save(&resolver.open(target).await?, &path, &options).await?
            }
            Top::Published(top) => {
                let node = access.files.descend(top, &target.path).await?;
                if !matches!(node, Node::Folder(_)) {
                    check_is_no_folder_path()?;
                }
                access.files.save(&node, &path, &options).await?
            }
        };
        anyhow::Ok(saved)
    };
    let saved = cx.out.track("fetching", &options.progress, saving).await?;
    let fields = json!({ "path": path.to_string_lossy(), "bytes": saved.bytes, "fetched_bytes": saved.fetched_bytes });
    cx.out.result(&fields, Printable::path(&path).to_string())
}

fn default_path(target: &Target) -> PathBuf {
    let subject = match &target.subject {
        Subject::Id(hex) | Subject::Hex(hex) => hex.to_string(),
        Subject::Checksum(sum) => sum.to_string().rsplit(':').take(1).collect(),
        Subject::Name { label, .. } => label.as_str().into(),
    };
    let path =
        PathBuf::from(resolve::file_name(target).map_or(subject.as_ref(), OsStr::from_bytes));
    // So that the printed path cannot pass for a flag.
    if path.as_os_str().as_bytes().starts_with(b"-") { Path::new(".").join(path) } else { path }
}

pub async fn cat(cx: &Context, target: &Target, range: Range<u64>) -> Result<()> {
    let (access, resolver) = cx.reach(target).await?;
    let file = resolver.open(target).await?.into_file()?;
    let mut pieces = std::pin::pin!(access.files.read(&file, range, READ_AHEAD));
    while let Some(piece) = pieces.try_next().await? {
        offload(move || to_stdout(&piece)).await?;
    }
    Ok(())
}

/// It prints as it goes, because a folder may have millions of entries.
pub async fn ls(cx: &Context, target: &Target) -> Result<()> {
    let (access, resolver) = cx.reach(target).await?;
    let entries = match resolver.open(target).await? {
        Node::Folder(folder) => access.files.entries(&folder).boxed(),
        node => {
            let name = default_path(target).file_name().unwrap_or_default().as_bytes().to_vec();
            stream::iter([Ok(Entry { name, node })]).boxed()
        }
    };
    let (mut groups, mut is_first) = (entries.chunks(LINES_PER_WRITE), true);
    let mut text = String::from(if cx.out.is_json { r#"{"entries":["# } else { "" });
    while let Some(group) = groups.next().await {
        for entry in group {
            if cx.out.is_json {
                text += if std::mem::take(&mut is_first) { "" } else { "," };
                text += &as_json(&entry?);
            } else {
                text += &as_line(&entry?);
            }
        }
        to_stdout(std::mem::take(&mut text).as_bytes())?;
    }
    to_stdout((text + if cx.out.is_json { "]}\n" } else { "" }).as_bytes())
}

fn kind(node: &Node) -> &'static str {
    match node {
        Node::File(_) => "file",
        Node::Folder(_) => "folder",
        Node::Symlink(_) => "symlink",
    }
}

fn as_json(Entry { name, node }: &Entry) -> String {
    let text = String::from_utf8_lossy(name);
    let mut fields = json!({ "name": text, "kind": kind(node), "size": node.totals().bytes });
    if text.as_bytes() != name {
        fields["name_hex"] = HEXLOWER.encode(name).into();
    }
    match node {
        Node::File(file) => fields["executable"] = file.is_executable.into(),
        Node::Symlink(target) => fields["target"] = String::from_utf8_lossy(target).into(),
        Node::Folder(_) => {}
    }
    fields.to_string()
}

fn as_line(Entry { name, node }: &Entry) -> String {
    let line = format!("{:7} {:>10}  {}", kind(node), size(node.totals().bytes), Printable(name));
    match node {
        Node::Symlink(target) => format!("{line} -> {}\n", Printable(target)),
        _ => line + "\n",
    }
}

pub async fn check(cx: &Context, target: &Target) -> Result<()> {
    let (access, resolver) = cx.reach(target).await?;
    // A whole tree can be counted without its key.
    let whole = match resolver.root(target).await?.filter(|_| target.path.is_empty()) {
        Some(root) => Some(access.files.check(Scope::Whole(root)).await),
        None => None,
    };
    let health = match whole {
        None | Some(Err(FileError::NotFound(_))) => {
            access.files.check(Scope::Part(resolver.open(target).await?)).await?
        }
        Some(health) => health?,
    };
    let shown =
        |path: &[u8]| if path.is_empty() { ".".into() } else { Printable(path).to_string() };
    let at_risk = health
        .at_risk
        .iter()
        .map(|(path, copies)| json!({ "path": shown(path), "copies": copies }));
    let fields = json!({
        "blocks": health.blocks,
        "missing": health.missing,
        "min_copies": health.min_copies,
        "wanted_copies": health.wanted_copies,
        "at_risk": at_risk.collect::<Vec<_>>(),
    });
    let summary = format!(
        "{}, {} missing, each in at least {} of {}",
        count(health.blocks, "block", "blocks"),
        health.missing,
        health.min_copies,
        count(health.wanted_copies, "copy", "copies"),
    );
    let rows =
        health.at_risk.iter().map(|(path, copies)| [count(*copies, "copy", "copies"), shown(path)]);
    let printed = cx.out.result(&fields, format!("{summary}\n{}", table(rows)).trim_end());
    if health.min_copies < health.wanted_copies {
        bail!("some blocks have fewer copies than the ring wants");
    }
    printed
}
