//! What a program gets for a folder that has no `index.html`: one link for each entry, and no other link to follow.

use axum::{
    body::Body,
    response::{Html, IntoResponse, Response},
};
use chordfs_fs_layer::{Entry, TreeNode};
use futures::{StreamExt, TryStreamExt, stream};

use super::{address::Address, html::escaped};
use crate::{Opened, Result, http::content::url_encoded, text::size};

/// The page is streamed while the folder is read, because a folder may have millions of entries.
pub async fn page(Opened { tree, node, .. }: &Opened, address: &Address) -> Result<Response> {
    let title = escaped(address.file_name().unwrap_or(b"/"));
    let up = if address.path.is_empty() { "" } else { "<tr><td><a href=\"../\">../</a><td>\n" };
    let mut rows = match node {
        TreeNode::Folder(folder) => tree.entries(folder).map_ok(|entry| row(&entry)).boxed(),
        _ => stream::empty().boxed(),
    };
    let first = rows.try_next().await?.unwrap_or_default();
    let top = format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><title>{title}</title>\n<h1>{title}</h1><table>\n{up}{first}"
    );
    let page =
        stream::iter([Ok(top)]).chain(rows).chain(stream::iter([Ok("</table></html>\n".into())]));
    Ok(Html(Body::from_stream(page)).into_response())
}

fn row(Entry { name, node }: &Entry) -> String {
    let slash = if let TreeNode::Folder(_) = node { "/" } else { "" };
    let detail =
        if let TreeNode::Symlink(_) = node { "symlink".into() } else { size(node.totals().bytes) };
    format!(
        "<tr><td><a href=\"{}{slash}\">{}{slash}</a><td>{detail}\n",
        url_encoded(name),
        escaped(name)
    )
}
