//! `/get/TARGET[/path]`: verified content for visitors who do not have chordfs.
//!
//! The gateway reads only from this node's own ring, never dials the addresses in a link, and never
//! uses the home's keys.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::{Body, Bytes},
    extract::{Request, State},
    http::{Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use chordfs_fs_layer::{
    Error as FileError, File, Reached, ReadAhead, Subject, Target, Tree, TreeNode,
};
use futures::{StreamExt, TryStreamExt, stream};
use hashlink::LruCache;
use headers::{AcceptRanges, ContentLength, ContentRange, ETag, HeaderMapExt, LastModified};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;

use super::{
    listing::{self, url_encoded},
    media_type::{MediaTypes, disposition},
    range::{self, Wanted},
};
use crate::{
    Error, ErrorKind, Monitor, Opened, Resolver,
    session::resolve::{Top, VersionCache},
    text::report,
};

/// Each response can always have one chunk in flight. Beyond that, all responses together may read
/// ahead by this many bytes.
const READ_AHEAD_BUDGET: usize = 48 << 20;
const MAX_CONFIRMED: usize = 4096;
const INDEX: &[u8] = b"index.html";

pub struct Gateway {
    node: Monitor,
    seen: VersionCache,
    read_ahead: ReadAhead,
    types: MediaTypes,
    /// A cache of the files whose checksums have been confirmed, because confirming a checksum
    /// requires reading the whole file.
    confirmed: Mutex<LruCache<String, Opened>>,
    confirming: Semaphore,
}

/// Why a request gets no content.
struct Refusal {
    status: StatusCode,
    message: String,
}

type Result<T, E = Refusal> = std::result::Result<T, E>;

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        let error = error.into();
        let status = match (&error, error.kind()) {
            (Error::Files(FileError::Encrypted), _) => StatusCode::FORBIDDEN,
            (Error::Files(FileError::Malformed(_) | FileError::Newer), _) => {
                StatusCode::BAD_GATEWAY
            }
            (_, ErrorKind::NotFound) => StatusCode::NOT_FOUND,
            (_, ErrorKind::Usage) => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self { status, message: report(&error) }
    }
}

impl Refusal {
    /// A 500 response, for errors that only a bug in the gateway can cause, such as an invalid
    /// header.
    fn internal(error: impl std::error::Error) -> Self {
        Self { status: StatusCode::INTERNAL_SERVER_ERROR, message: error.to_string() }
    }
}

pub async fn serve(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let response = gateway.respond(&request.into_parts().0).await;
    response.unwrap_or_else(|refusal| (refusal.status, refusal.message + "\n").into_response())
}

impl Gateway {
    pub fn new(node: &Monitor) -> Self {
        Self {
            node: node.clone(),
            seen: VersionCache::default(),
            read_ahead: ReadAhead::new(READ_AHEAD_BUDGET),
            types: MediaTypes::default(),
            confirmed: Mutex::new(LruCache::new(MAX_CONFIRMED)),
            confirming: Semaphore::new(2),
        }
    }

    async fn respond(&self, request: &Parts) -> Result<Response> {
        let files = &self.node.files().await?;
        let resolver = Resolver::for_visitors(files, self.node.home(), &self.seen);
        let (url, query) = (
            request.uri.path(),
            request.uri.query().map(|query| format!("?{query}")).unwrap_or_default(),
        );
        let text: Vec<u8> =
            percent_decode_str(url.strip_prefix("/get/").unwrap_or_default()).collect();
        let target = Target::parse_exact(&text)?;
        let top = self.top(&resolver, &target).await?;
        let tree = &top.tree;
        let mut node = tree.descend(top.node.clone(), &target.path).await?;
        if let TreeNode::Symlink(_) = node {
            let reached = tree.follow(top.node.clone(), &target.path).await?;
            return Ok(redirect(&reached, url.matches('/').count().saturating_sub(2), &query));
        }
        let (mut name, mut path) = (target.file_name(), target.path.clone());
        if let TreeNode::Folder(folder) = node {
            // A folder's URL must end with a slash, because the links in its page are relative.
            if let Some((_, last)) = url.rsplit_once('/').filter(|_| !url.ends_with('/')) {
                return Ok(Redirect::temporary(&format!("./{last}/{query}")).into_response());
            }
            let index = match tree.child(&folder, INDEX).await? {
                Some(TreeNode::Symlink(_)) => {
                    let path = [&target.path[..], &[INDEX.into()]].concat();
                    Some(top.clone().inside(&path).await?.node)
                }
                index => index,
            };
            if let Some(index @ TreeNode::File(_)) = index {
                (node, name) = (index, Some(INDEX));
                path.push(INDEX.into());
            }
        }
        let tag: ETag = format!("\"{}\"", node.fingerprint()).parse().map_err(Refusal::internal)?;
        let modified = last_modified(top.clone().at(&path, node.clone())).await;
        let mut response = match (range::failed_condition(&request.headers, &tag, modified), node) {
            // Use a body of unknown length. An empty body would add `Content-Length: 0`, which a
            // client could mistake for the length of the file.
            (Some(status @ StatusCode::NOT_MODIFIED), _) => {
                (status, Body::from_stream(stream::empty::<Result<Bytes, Infallible>>()))
                    .into_response()
            }
            (Some(status), _) => status.into_response(),
            (None, TreeNode::Folder(folder)) => listing::page(tree, &folder, &target.path).await?,
            (None, node) => self.file(tree, request, &node.into_file()?, name, &tag).await?,
        };
        if !response.status().is_client_error() {
            response.headers_mut().typed_insert(tag);
            modified.into_iter().for_each(|time| response.headers_mut().typed_insert(time));
            let caching = self.caching(&target).try_into().map_err(Refusal::internal)?;
            response.headers_mut().insert(header::CACHE_CONTROL, caching);
        }
        Ok(response)
    }

    async fn top(&self, resolver: &Resolver, target: &Target) -> Result<Opened> {
        let key = format!("{:?}", target.subject.checksums());
        let known = || self.confirmed.lock().get(&key).cloned();
        if let Top::Published(node) = resolver.top(target).await? {
            return Ok(node);
        }
        let _turn = if known().is_none() { self.confirming.acquire().await.ok() } else { None };
        if let Some(node) = known() {
            return Ok(node);
        }
        let node = resolver.by_checksum(target).await?;
        self.confirmed.lock().insert(key.clone(), node.clone());
        Ok(node)
    }

    fn caching(&self, target: &Target) -> String {
        let has_key = target.link.as_ref().is_some_and(|link| link.key.is_some());
        let audience = if self.node.charter().private || has_key { "private" } else { "public" };
        match target.subject {
            Subject::Name { .. } => format!("{audience}, no-cache"),
            _ => format!("{audience}, max-age=31536000, immutable"),
        }
    }

    async fn file(
        &self,
        tree: &Tree,
        request: &Parts,
        file: &File,
        name: Option<&[u8]>,
        tag: &ETag,
    ) -> Result<Response> {
        let size = file.size();
        let is_get = request.method == Method::GET;
        let mut response = Response::new(Body::empty());
        let range =
            match if is_get { range::wanted(&request.headers, tag, size) } else { Wanted::Whole } {
                Wanted::Whole => 0..size,
                Wanted::Part(range) => {
                    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
                    let part =
                        ContentRange::bytes(range.clone(), size).map_err(Refusal::internal)?;
                    response.headers_mut().typed_insert(part);
                    range
                }
                Wanted::Unsatisfiable => {
                    *response.status_mut() = StatusCode::RANGE_NOT_SATISFIABLE;
                    response.headers_mut().typed_insert(ContentRange::unsatisfied_bytes(size));
                    return Ok(response);
                }
            };
        let kind = self.types.of(tree, file, name.unwrap_or_default()).await?;
        let headers = response.headers_mut();
        headers.typed_insert(AcceptRanges::bytes());
        headers.typed_insert(ContentLength(range.end - range.start));
        headers.insert(header::CONTENT_TYPE, kind.try_into().map_err(Refusal::internal)?);
        // Always send a file name, because a client would otherwise take the name from the URL,
        // which may contain a key.
        let unnamed = format!("{:.16}", TreeNode::File(*file).fingerprint());
        headers.insert(
            header::CONTENT_DISPOSITION,
            disposition(name.unwrap_or(unnamed.as_bytes())).map_err(Refusal::internal)?,
        );
        if is_get {
            let mut pieces = tree.read_paced(file, range, &self.read_ahead).boxed();
            // Read the first piece before sending the headers, so that an early failure gets a
            // proper error status. A later failure can only close the connection before the
            // promised length is reached.
            let first = pieces.try_next().await?;
            *response.body_mut() = Body::from_stream(stream::iter(first.map(Ok)).chain(pieces));
        }
        Ok(response)
    }
}

/// The published time of a file. A folder's page has none, because it also shows sizes that change without it.
async fn last_modified(opened: Opened) -> Option<LastModified> {
    /// The years from 1970 to 9999, which an HTTP date can express.
    const DATES: std::ops::Range<i64> = 0..253_402_300_800;
    matches!(opened.node, TreeNode::File(_)).then_some(())?;
    let own = opened.times().await.ok()??.attributes.filter(|own| DATES.contains(&own.seconds))?;
    own.modified().map(LastModified::from)
}

/// A relative redirect to the target of a symlink. `depth` is the number of slashes in the
/// request's URL after the top of the content.
fn redirect(reached: &Reached, depth: usize, query: &str) -> Response {
    let mut path: Vec<_> = reached.path.iter().map(|name| url_encoded(name)).collect();
    if let TreeNode::Folder(_) = reached.node {
        path.push(String::new());
    }
    let up = "../".repeat(depth.saturating_sub(1));
    Redirect::temporary(&format!("./{up}{}{query}", path.join("/"))).into_response()
}
