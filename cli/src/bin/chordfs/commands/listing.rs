//! `ls`.

use std::time::UNIX_EPOCH;

use anyhow::Result;
use chordfs::{
    Target,
    files::{Attributes, Entry, Printable, TreeNode, Visit},
    text::{date, size},
};
use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use super::Context;
use crate::output::LongList;

/// One line of the listing.
struct Row<'a> {
    entry: &'a Entry,
    /// `None` unless subfolders are listed too.
    path: Option<Vec<u8>>,
    attributes: Option<Attributes>,
}

pub async fn run(cx: &Context, target: &Target, is_recursive: bool) -> Result<()> {
    let reader = cx.client.reader(target).await?;
    let opened = reader.open_tree(target).await?;
    let (top_times, mut list) =
        (opened.times_if_any().await, LongList::new(cx.out, &json!({}), "entries"));
    let TreeNode::Folder(folder) = &opened.node else {
        let entry = &Entry {
            name: target.file_name().map_or_else(
                || target.default_path().into_os_string().into_encoded_bytes(),
                Vec::from,
            ),
            node: opened.node,
        };
        let path = is_recursive.then(|| entry.name.clone());
        let row = Row { entry, path, attributes: top_times.and_then(|times| times.attributes) };
        list.push(|| row.as_json(), || row.as_line())?;
        return list.finish();
    };
    let (mut walk, mut times) = (opened.tree.traverse(folder), vec![top_times]);
    if !is_recursive {
        walk.enters_nothing();
    }
    while let Some(visit) = walk.next().await? {
        let Visit::Entry(entry) = visit else {
            times.pop();
            continue;
        };
        let here = times.last().and_then(Option::as_ref);
        let attributes = async { here?.attributes_of(&entry.name).await.ok()? }.await;
        let row = Row {
            entry: &entry,
            path: is_recursive.then(|| walk.path_of(&entry.name)),
            attributes,
        };
        list.push(|| row.as_json(), || row.as_line())?;
        if let (true, TreeNode::Folder(folder)) = (is_recursive, &entry.node) {
            walk.enter(&entry.name, folder);
            let inner = async { times.last()?.as_ref()?.child(&entry.name).await.ok() }.await;
            times.push(inner);
        }
    }
    list.finish()
}

impl Row<'_> {
    fn kind(&self) -> &'static str {
        match self.entry.node {
            TreeNode::File(_) => "file",
            TreeNode::Folder(_) => "folder",
            TreeNode::Symlink(_) => "symlink",
        }
    }

    fn as_json(&self) -> Value {
        let Entry { name, node } = self.entry;
        let mut fields = json!({ "kind": self.kind(), "size": node.totals().bytes });
        for (key, bytes) in [("name", Some(name)), ("path", self.path.as_ref())] {
            let Some(bytes) = bytes else { continue };
            fields[key] = String::from_utf8_lossy(bytes).into();
            if str::from_utf8(bytes).is_err() {
                fields[format!("{key}_hex")] = HEXLOWER.encode(bytes).into();
            }
        }
        match node {
            TreeNode::File(file) => fields["executable"] = file.is_executable.into(),
            TreeNode::Symlink(target) => fields["target"] = String::from_utf8_lossy(target).into(),
            TreeNode::Folder(_) => {}
        }
        if let Some(own) = self.attributes {
            (fields["modified"], fields["mode"]) =
                (own.seconds.into(), format!("{:03o}", own.mode).into());
        }
        fields
    }

    fn as_line(&self) -> String {
        let Entry { name, node } = self.entry;
        let attributes = self.attributes.map(|own| {
            let since_1970 = own.modified().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
            let time = since_1970.map_or_else(|| "before 1970".into(), |time| date(time.as_secs()));
            format!("{:03o}  {time:20}  ", own.mode)
        });
        let (kind, size, path) =
            (self.kind(), size(node.totals().bytes), self.path.as_ref().unwrap_or(name));
        let line =
            format!("{kind:7} {size:>10}  {}{}", attributes.unwrap_or_default(), Printable(path));
        match node {
            TreeNode::Symlink(target) => format!("{line} -> {}", Printable(target)),
            _ => line,
        }
    }
}
