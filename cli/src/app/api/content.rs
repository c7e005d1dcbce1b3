//! Looking into content, and reading it for previews and downloads.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::{Query, Request, State},
    http::header,
    response::Response,
};
use chordfs_fs_layer::{FullLink, Link, Pointer, Printable, Subject, Target, Times, TreeNode};
use futures::StreamExt;
use hashlink::LruCache;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{Answer, Api, Context, answer, components, library};
use crate::{
    Home, Opened, Reader, Result,
    http::content::{
        media_type::Preview,
        natural::{Pager, Rank},
        url_encoded,
    },
    session::resolve::full_name,
};

const PAGE_LEN: usize = 100;
const MAX_READERS: usize = 4;
const READER_LIFETIME: Duration = Duration::from_secs(60);

/// Connections to other rings, by link. A page with a hundred pictures would otherwise dial a hundred times.
pub struct RecentReaders(Mutex<LruCache<String, Arc<Reader>>>);

#[derive(Deserialize)]
pub struct Asked {
    target: String,
    #[serde(default)]
    path: String,
    after: Option<String>,
    #[serde(default)]
    find: String,
    #[serde(default)]
    download: bool,
}

impl Asked {
    fn target(&self) -> Result<Target> {
        let mut target: Target = self.target.parse()?;
        target.path.extend(components(&self.path));
        Ok(target)
    }
}

pub async fn open(State(cx): Api, Query(asked): Query<Asked>) -> Answer {
    let target = asked.target()?;
    let (reader, is_in_own_ring) = cx.reader(&target).await?;
    let opened = Box::pin(reader.open_tree(&target)).await?;
    let (times, name) =
        (opened.times().await.ok().flatten(), target.file_name().unwrap_or_default());
    let mut fields = describe(
        name,
        &opened.node,
        times.as_ref().and_then(|times| times.attributes).map(|own| own.seconds),
    );
    fields["id"] = opened.tree.id().to_string().into();
    fields["encrypted"] = opened.node.is_encrypted().into();
    fields["in_own_group"] = is_in_own_ring.into();
    fields["link"] = json!(target.link.clone().map(|link| {
        FullLink::new(link, target.times).with_rendezvous(&target.rendezvous).to_string()
    }));
    let mut pointer = Pointer::Id(opened.tree.id());
    if let Subject::Name { publisher, label, version } = &target.subject {
        let name = full_name(&cx.home, *publisher, label).await?;
        let found = match (version, reader.seen(&name).await) {
            (None, Some(newest)) => newest,
            _ => reader.version(&name, *version).await?,
        };
        let key = target.link.as_ref().and_then(|link| link.key).or(reader.own_key(&name).await?);
        let details = found.details(key);
        fields["version"] = json!({
            "name": name.to_string(), "label": Printable(label.as_str().as_bytes()).to_string(), "number": found.number(),
            "is_fixed": version.is_some(), "time": details.as_ref().map(|own| own.time), "message": details.and_then(|own| own.message),
        });
        pointer = Pointer::Name(name);
    }
    fields["kept"] = library::kept_as(&cx, &pointer).await?.into();
    match &opened.node {
        TreeNode::Folder(_) => fields["page"] = page(&cx, &asked, &opened, times.as_ref()).await?,
        TreeNode::File(file) => {
            fields["preview"] =
                json!(Preview::of_type(&cx.responder.types.of(&opened.tree, file, name).await?))
        }
        TreeNode::Symlink(_) => {}
    }
    answer(fields)
}

async fn page(
    cx: &Context,
    asked: &Asked,
    opened: &Opened,
    times: Option<&Times>,
) -> Answer<Value> {
    let TreeNode::Folder(folder) = &opened.node else { return Ok(Value::Null) };
    let after = asked
        .after
        .as_ref()
        .and_then(|cursor| components(cursor).pop())
        .map(|cursor| Rank::from_cursor(&cursor));
    let page = cx
        .responder
        .page_of(&opened.tree, folder, Pager::new(after, &asked.find, PAGE_LEN))
        .await?;
    let mut entries = Vec::new();
    for (Rank { name, .. }, node) in &page.entries {
        let modified = async { Some(times?.attributes_of(name).await.ok()??.seconds) };
        entries.push(describe(name, node, modified.await));
    }
    let next = page.next().map(|cursor| url_encoded(&cursor));
    Ok(
        json!({ "entries": entries, "before": page.before, "total": page.total, "next": next, "is_cut": page.is_cut }),
    )
}

fn describe(name: &[u8], node: &TreeNode, modified: Option<i64>) -> Value {
    let (kind, preview) = match node {
        TreeNode::File(_) => ("file", Preview::of_name(name)),
        TreeNode::Folder(_) => ("folder", None),
        TreeNode::Symlink(_) => ("symlink", None),
    };
    json!({
        "name": Printable(name).to_string(), "component": url_encoded(name), "kind": kind, "preview": preview,
        "bytes": node.totals().bytes, "files": node.totals().files, "modified": modified,
    })
}

/// A file's bytes, or a folder as a zip file.
pub async fn bytes(
    State(cx): Api,
    Query(asked): Query<Asked>,
    request: Request,
) -> Answer<Response> {
    let (target, request) = (asked.target()?, request.into_parts().0);
    let (reader, _) = cx.reader(&target).await?;
    let (opened, name) = (Box::pin(reader.follow_tree(&target)).await?, target.file_name());
    // Only an element of the app's page shows a file in place. Opened by itself, a file is a download.
    let is_download = asked.download
        || request
            .headers
            .get(header::ACCEPT)
            .is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html"));
    let response = match opened.node {
        TreeNode::Folder(_) => {
            cx.responder.zip(&request, opened, name.unwrap_or(b"files"), 0).await?
        }
        _ => cx.responder.file(&request, opened, name, is_download).await?,
    };
    // The body keeps the connection to the ring open.
    let hold = move |piece| {
        let _connection = &reader;
        piece
    };
    Ok(response.map(|body| Body::from_stream(body.into_data_stream().map(hold))))
}

impl Context {
    /// Also returns whether `target` is in the home's own ring.
    async fn reader(&self, target: &Target) -> Result<(Arc<Reader>, bool)> {
        let own = self.home.run(Home::membership).await?.map(|ring| ring.tag());
        let foreign =
            target.link.as_ref().filter(|link| Some(link.ring) != own).map(Link::to_string);
        if let Some(reader) =
            foreign.as_ref().and_then(|link| self.readers.0.lock().get(link).cloned())
        {
            return Ok((reader, false));
        }
        let reader = Arc::new(Box::pin(self.node.client().await.reader(target)).await?);
        let Some(link) = foreign else { return Ok((reader, true)) };
        self.readers.0.lock().insert(link.clone(), reader.clone());
        let readers = Arc::downgrade(&self.readers);
        tokio::spawn(async move {
            sleep(READER_LIFETIME).await;
            readers.upgrade().map(|readers| readers.0.lock().remove(&link))
        });
        Ok((reader, false))
    }
}

impl Default for RecentReaders {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_READERS)))
    }
}
