//! The commands that read content and write no file: `cat`, `ls` and `check`.

use std::{ops::Range, os::unix::ffi::OsStrExt};

use anyhow::{Result, bail};
use chordfs_blockstore::offload;
use chordfs_fs_layer::{Entry, Error as FileError, Node, Printable, Scope, Target};
use data_encoding::HEXLOWER;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::{Context, get::default_name};
use crate::output::{confirm_stdout, count, size, table, to_stdout};

/// Batches in flight while `cat` writes.
const READ_AHEAD: usize = 12;
const LINES_PER_WRITE: usize = 1024;

pub async fn cat(cx: &Context, target: &Target, range: Range<u64>) -> Result<()> {
    let (access, resolver) = cx.reach(target).await?;
    let file = resolver.follow(target).await?.into_file()?;
    let mut pieces = std::pin::pin!(access.files.read(&file, range, READ_AHEAD));
    while let Some(piece) = pieces.try_next().await? {
        offload(move || to_stdout(&piece)).await?;
    }
    offload(confirm_stdout).await
}

/// It prints as it goes, because a folder may have millions of entries.
pub async fn ls(cx: &Context, target: &Target) -> Result<()> {
    let (access, resolver) = cx.reach(target).await?;
    let entries = match resolver.open(target).await? {
        Node::Folder(folder) => access.files.entries(&folder).boxed(),
        node => {
            let name = default_name(target).as_os_str().as_bytes().to_vec();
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
