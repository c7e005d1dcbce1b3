//! `/get/TARGET[/path]`: verified content for those who have no chordfs.
//!
//! It reads only from this node's own ring, never dials the addresses in a link, and never
//! uses the home's keys.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use anyhow::Result;
use axum::{
    body::{Body, Bytes},
    extract::{Request, State},
    http::{Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use chordfs_fs_layer::{Error as FileError, File, Node, Reached, Subject, Target};
use futures::{StreamExt, TryStreamExt, stream};
use headers::{AcceptRanges, ContentLength, ContentRange, ETag, HeaderMapExt};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;

use super::{
    listing::{self, url_encoded},
    media_type::{content_type, disposition},
    range::{self, Wanted},
};
use crate::{
    failure::{Exit, Failure},
    node::Daemon,
    resolve::{self, Resolver, Top},
};

/// A response has one batch in flight, and this many more while the shared budget lasts.
const EXTRA_READ_AHEAD: u32 = 7;
const READ_AHEAD_BUDGET: usize = 28;
const MAX_CONFIRMED: usize = 4096;
const INDEX: &[u8] = b"index.html";

pub struct Gateway {
    resolver: Resolver,
    is_private: bool,
    read_ahead: Arc<Semaphore>,
    /// Files whose checksums have been confirmed, which takes reading all of one.
    confirmed: Mutex<HashMap<String, Node>>,
    confirming: Semaphore,
}

pub async fn serve(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    gateway.respond(&request.into_parts().0).await.unwrap_or_else(|error| {
        let status = match (error.downcast_ref(), Exit::of(&error)) {
            (Some(FileError::Encrypted), _) => StatusCode::FORBIDDEN,
            (Some(FileError::Malformed(_) | FileError::Newer), _) => StatusCode::BAD_GATEWAY,
            (_, Exit::NotFound) => StatusCode::NOT_FOUND,
            (_, Exit::Usage) => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, format!("{}\n", Failure::of(&error))).into_response()
    })
}

impl Gateway {
    pub fn new(daemon: &Daemon) -> Self {
        Self {
            resolver: Resolver::for_visitors(&daemon.files, &daemon.machine.home),
            is_private: daemon.machine.membership.charter().private,
            read_ahead: Arc::new(Semaphore::new(READ_AHEAD_BUDGET)),
            confirmed: Mutex::default(),
            confirming: Semaphore::new(2),
        }
    }

    async fn respond(&self, request: &Parts) -> Result<Response> {
        let (files, url) = (&self.resolver.files, request.uri.path());
        let text: Vec<u8> =
            percent_decode_str(url.strip_prefix("/get/").unwrap_or_default()).collect();
        let target = Target::parse_exact(&text)?;
        let (top, ends_in_slash) = (self.top(&target).await?, url.ends_with('/'));
        let mut node = files.descend(top.clone(), &target.path).await?;
        if let Node::Symlink(_) = node {
            let reached = files.follow(top, &target.path).await?;
            return Ok(redirect(&reached, url.matches('/').count().saturating_sub(2)));
        }
        let mut name = resolve::file_name(&target);
        if let Node::Folder(folder) = node {
            // Links in its page are relative, so they need the slash.
            if let Some((_, last)) = url.rsplit_once('/').filter(|_| !ends_in_slash) {
                return Ok(Redirect::temporary(&format!("./{last}/")).into_response());
            }
            let index = match files.child(&folder, INDEX).await? {
                Some(Node::Symlink(_)) => Some(
                    self.resolver
                        .inside(top, &[&target.path[..], &[INDEX.into()]].concat())
                        .await?,
                ),
                index => index,
            };
            if let Some(index @ Node::File(_)) = index {
                (node, name) = (index, Some(INDEX));
            }
        }
        let tag: ETag = format!("\"{}\"", node.fingerprint()).parse()?;
        let mut response = match (range::failed_condition(&request.headers, &tag), node) {
            // With a body of unknown length, so that no `Content-Length: 0` passes for the file's.
            (Some(status @ StatusCode::NOT_MODIFIED), _) => {
                (status, Body::from_stream(stream::empty::<Result<Bytes, Infallible>>()))
                    .into_response()
            }
            (Some(status), _) => status.into_response(),
            (None, Node::Folder(folder)) => listing::page(files, &folder, &target.path).await?,
            (None, node) => self.file(request, &node.into_file()?, name, &tag).await?,
        };
        if !response.status().is_client_error() {
            response.headers_mut().typed_insert(tag);
            response.headers_mut().insert(header::CACHE_CONTROL, self.caching(&target).try_into()?);
        }
        Ok(response)
    }

    async fn top(&self, target: &Target) -> Result<Node> {
        let key = format!("{:?}", target.subject.checksums());
        let known = || self.confirmed.lock().get(&key).cloned();
        if let Top::Published(node) = self.resolver.top(target).await? {
            return Ok(node);
        }
        let _turn = if known().is_none() { Some(self.confirming.acquire().await?) } else { None };
        if let Some(node) = known() {
            return Ok(node);
        }
        let node = self.resolver.by_checksum(target).await?;
        let mut confirmed = self.confirmed.lock();
        if confirmed.len() >= MAX_CONFIRMED {
            confirmed.clear();
        }
        confirmed.insert(key.clone(), node.clone());
        Ok(node)
    }

    fn caching(&self, target: &Target) -> String {
        let has_key = target.link.as_ref().is_some_and(|link| link.key.is_some());
        let audience = if self.is_private || has_key { "private" } else { "public" };
        match target.subject {
            Subject::Name { .. } => format!("{audience}, no-cache"),
            _ => format!("{audience}, max-age=31536000, immutable"),
        }
    }

    async fn file(
        &self,
        request: &Parts,
        file: &File,
        name: Option<&[u8]>,
        tag: &ETag,
    ) -> Result<Response> {
        let (size, is_get) = (file.size(), request.method == Method::GET);
        let mut response = Response::new(Body::empty());
        let range =
            match if is_get { range::wanted(&request.headers, tag, size) } else { Wanted::Whole } {
                Wanted::Whole => 0..size,
                Wanted::Part(range) => {
                    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
                    response.headers_mut().typed_insert(ContentRange::bytes(range.clone(), size)?);
                    range
                }
                Wanted::Unsatisfiable => {
                    *response.status_mut() = StatusCode::RANGE_NOT_SATISFIABLE;
                    response.headers_mut().typed_insert(ContentRange::unsatisfied_bytes(size));
                    return Ok(response);
                }
            };
        let kind = content_type(&self.resolver.files, file, name.unwrap_or_default()).await?;
        let headers = response.headers_mut();
        headers.typed_insert(AcceptRanges::bytes());
        headers.typed_insert(ContentLength(range.end - range.start));
        headers.insert(header::CONTENT_TYPE, kind);
        // Without a name a client would take the URL's, which may hold a key.
        let unnamed = format!("{:.16}", Node::File(*file).fingerprint());
        headers
            .insert(header::CONTENT_DISPOSITION, disposition(name.unwrap_or(unnamed.as_bytes()))?);
        if is_get {
            let extra = self.read_ahead.clone().try_acquire_many_owned(EXTRA_READ_AHEAD).ok();
            let read_ahead = 1 + extra.as_ref().map_or(0, |extra| extra.num_permits());
            let mut pieces = self.resolver.files.read(file, range, read_ahead).boxed();
            // A failure now can still get its status. A later one breaks the connection
            // short of the length that was promised.
            let first = pieces.try_next().await?;
            let rest = pieces.inspect(move |_| {
                let _held_until_the_end = &extra;
            });
            *response.body_mut() = Body::from_stream(stream::iter(first.map(Ok)).chain(rest));
        }
        Ok(response)
    }
}

/// To where a symlink has led, from a URL with `depth` slashes after the top of the content.
fn redirect(reached: &Reached, depth: usize) -> Response {
    let mut path: Vec<_> = reached.path.iter().map(|name| url_encoded(name)).collect();
    if let Node::Folder(_) = reached.node {
        path.push(String::new());
    }
    let up = "../".repeat(depth.saturating_sub(1));
    Redirect::temporary(&format!("./{up}{}", path.join("/"))).into_response()
}
