//! The page for a folder that has no `index.html`.

use axum::{
    body::Body,
    response::{Html, IntoResponse, Response},
};
use chordfs_fs_layer::{Entry, Folder, Printable, Tree, TreeNode};
use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use crate::{Result, text::size};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const STYLE: &str = ":root{color-scheme:light dark}body{font:16px/1.6 system-ui,sans-serif;max-width:50rem;margin:2rem auto;padding:0 1rem}\
h1{font-size:1.3rem}h1,a{overflow-wrap:anywhere}table{width:100%}td+td{text-align:right;white-space:nowrap;opacity:.7}";

/// The page is streamed while the folder is read, because a folder may have millions of entries.
pub async fn page(tree: &Tree, folder: &Folder, path: &[Vec<u8>]) -> Result<Response> {
    let title = html_escaped(&[b"/", &path.join(&b'/')[..]].concat());
    let up = if path.is_empty() { "" } else { "<tr><td><a href=\"../\">../</a><td>\n" };
    let mut rows = tree.entries(folder).map_ok(|entry| row(&entry)).boxed();
    let first = rows.try_next().await?.unwrap_or_default();
    let top = format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
         <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1><table>\n{up}{first}"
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
        html_escaped(name)
    )
}

/// `name` as one segment of a URL. The result is safe in an attribute and a header too.
pub fn url_encoded(name: &[u8]) -> String {
    percent_encode(name, RESERVED).to_string()
}

fn html_escaped(text: &[u8]) -> String {
    Printable(text).to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
