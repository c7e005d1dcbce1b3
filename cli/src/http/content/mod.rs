//! Published content as HTTP responses. The gateway and the app both answer with these.

mod archive;
pub mod media_type;
mod members;
pub mod natural;
pub mod range;
mod sums;
mod zip;

use std::{convert::Infallible, ops::Range, sync::Arc, time::Duration};

use axum::{
    body::{Body, Bytes},
    http::{HeaderValue, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use chordfs_fs_layer::{Error as FileError, File, ReadAhead, Tree, TreeNode};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use headers::{AcceptRanges, ContentLength, ContentRange, ETag, HeaderMapExt, LastModified};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use self::{
    media_type::{MediaTypes, disposition},
    range::Wanted,
};
use crate::{BlockHash, Error, ErrorKind, Opened, text::report};

/// Each response can always have one chunk in flight. Beyond that, all responses together may read
/// ahead by this many bytes.
const READ_AHEAD_BUDGET: usize = 48 << 20;
/// How many responses go through whole folders at once. Each keeps the manifests that it has read in memory.
const MAX_WALKS: usize = 8;
const MAX_SORTS: usize = 2;
const TURN_TIMEOUT: Duration = Duration::from_secs(30);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The budgets and caches that all responses of one server share.
pub struct Responder {
    pub types: MediaTypes,
    read_ahead: ReadAhead,
    walks: Arc<Semaphore>,
    sorts: Arc<Semaphore>,
    crcs: archive::KnownCrcs,
    sums: sums::KnownSums,
}

/// Why a request gets no content.
#[derive(Clone)]
pub struct Refusal {
    pub status: StatusCode,
    pub message: String,
}

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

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
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    /// A 500 response, for errors that only a bug can cause, such as an invalid header.
    pub fn internal(error: impl std::error::Error) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }
}

/// The response is plain text. It carries the refusal as an extension, so that a later layer can make a page of it.
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.status, format!("{}\n", self.message)).into_response();
        response.extensions_mut().insert(self);
        response
    }
}

impl Default for Responder {
    fn default() -> Self {
        Self {
            types: MediaTypes::default(),
            read_ahead: ReadAhead::new(READ_AHEAD_BUDGET),
            walks: Semaphore::new(MAX_WALKS).into(),
            sorts: Semaphore::new(MAX_SORTS).into(),
            crcs: Default::default(),
            sums: Default::default(),
        }
    }
}

impl Responder {
    /// The bytes of the file `opened`, as far as the request's conditions and range ask for them.
    pub async fn file(
        &self,
        request: &Parts,
        opened: Opened,
        name: Option<&[u8]>,
        is_download: bool,
    ) -> Result<Response> {
        let (file, fingerprint) = (opened.node.clone().into_file()?, opened.node.fingerprint());
        let (tag, modified) = (tag_of(fingerprint)?, last_modified(&opened).await);
        let (mut response, range) = match begin(request, &tag, modified, file.size())? {
            Begun::Finished(response) => return Ok(response),
            Begun::WithBody(response, range) => (response, range),
        };
        let kind = self.types.of(&opened.tree, &file, name.unwrap_or_default()).await?;
        let headers = response.headers_mut();
        if media_type::is_inert(&kind) {
            // In a sandbox, a browser's own player could not read the file that it was opened for.
            headers.insert(
                header::CONTENT_SECURITY_POLICY,
                HeaderValue::from_static("script-src 'none'"),
            );
        }
        headers.insert(header::CONTENT_TYPE, kind.try_into().map_err(Refusal::internal)?);
        // Always send a file name, because a client would otherwise take the name from the URL,
        // which may contain a key.
        let unnamed = format!("{fingerprint:.16}");
        let disposition = disposition(name.unwrap_or(unnamed.as_bytes()), is_download);
        headers.insert(header::CONTENT_DISPOSITION, disposition.map_err(Refusal::internal)?);
        if request.method == Method::GET {
            *response.body_mut() = body_of(self.read(&opened.tree, &file, range)).await?;
        }
        Ok(response)
    }

    fn read(
        &self,
        tree: &Tree,
        file: &File,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes, FileError>> + Send + use<> {
        tree.read_paced(file, range, &self.read_ahead)
    }
}

/// A response whose status and validators are settled.
pub enum Begun {
    /// A condition has failed, or the range lies outside the content.
    Finished(Response),
    /// It still needs this range of the content as its body.
    WithBody(Response, Range<u64>),
}

fn begin(request: &Parts, tag: &ETag, modified: Option<LastModified>, size: u64) -> Result<Begun> {
    if let Some(response) = unless_conditions_hold(request, tag, modified) {
        return Ok(Begun::Finished(response));
    }
    let mut response = Response::new(Body::empty());
    let is_get = request.method == Method::GET;
    let range =
        match if is_get { range::wanted(&request.headers, tag, size) } else { Wanted::Whole } {
            Wanted::Whole => 0..size,
            Wanted::Part(range) => {
                *response.status_mut() = StatusCode::PARTIAL_CONTENT;
                let part = ContentRange::bytes(range.clone(), size).map_err(Refusal::internal)?;
                response.headers_mut().typed_insert(part);
                range
            }
            Wanted::Unsatisfiable => {
                *response.status_mut() = StatusCode::RANGE_NOT_SATISFIABLE;
                response.headers_mut().typed_insert(ContentRange::unsatisfied_bytes(size));
                return Ok(Begun::Finished(response));
            }
        };
    let headers = response.headers_mut();
    headers.typed_insert(tag.clone());
    modified.into_iter().for_each(|time| headers.typed_insert(time));
    headers.typed_insert(AcceptRanges::bytes());
    headers.typed_insert(ContentLength(range.end - range.start));
    Ok(Begun::WithBody(response, range))
}

/// The whole response, if a condition of the request fails.
pub fn unless_conditions_hold(
    request: &Parts,
    tag: &ETag,
    modified: Option<LastModified>,
) -> Option<Response> {
    let status = range::failed_condition(&request.headers, tag, modified)?;
    if status != StatusCode::NOT_MODIFIED {
        return Some(status.into_response());
    }
    // Use a body of unknown length. An empty body would add `Content-Length: 0`, which a client could mistake for the
    // length of the file.
    let mut response =
        (status, Body::from_stream(stream::empty::<Result<Bytes, Infallible>>())).into_response();
    response.headers_mut().typed_insert(tag.clone());
    modified.into_iter().for_each(|time| response.headers_mut().typed_insert(time));
    Some(response)
}

pub fn tag_of(hash: BlockHash) -> Result<ETag> {
    format!("\"{hash}\"").parse().map_err(Refusal::internal)
}

/// Reads the first piece before the headers are sent, so that an early failure gets a proper error status. A later
/// failure can only break the connection.
async fn body_of<E: Into<Error> + std::error::Error + Send + Sync + 'static>(
    pieces: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
) -> Result<Body> {
    let mut pieces = pieces.boxed();
    let first = pieces.try_next().await?;
    Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(pieces)))
}

async fn turn(turns: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit> {
    let busy = || {
        Refusal::new(
            StatusCode::TOO_MANY_REQUESTS,
            "this node is busy with other folders; try again in a minute",
        )
    };
    timeout(TURN_TIMEOUT, turns.clone().acquire_owned())
        .await
        .ok()
        .and_then(Result::ok)
        .ok_or_else(busy)
}

/// The published time of a file.
async fn last_modified(opened: &Opened) -> Option<LastModified> {
    /// The years from 1970 to 9999, which an HTTP date can express.
    const DATES: Range<i64> = 0..253_402_300_800;
    matches!(opened.node, TreeNode::File(_)).then_some(())?;
    let own = opened.times().await.ok()??.attributes.filter(|own| DATES.contains(&own.seconds))?;
    own.modified().map(LastModified::from)
}

/// `name` as one segment of a URL. The result is safe in an attribute and a header too.
pub fn url_encoded(name: &[u8]) -> String {
    percent_encode(name, RESERVED).to_string()
}
