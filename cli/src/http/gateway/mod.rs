//! `/get/TARGET[/path]` and `/s/CODE[/path]`: verified content for visitors who do not have chordfs.

mod address;
mod html;
mod listing;
pub mod origins;
mod page;

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use chordfs_fs_layer::{Reached, Subject, TreeNode};
use headers::HeaderMapExt;
use percent_encoding::percent_decode_str;

pub use self::html::errors_as_pages;
use self::{
    address::{Address, Finder},
    origins::{HasOwnOrigin, SiteHost},
};
use super::{
    content::{Refusal, Responder, Result, tag_of, unless_conditions_hold, url_encoded},
    guard::is_navigation,
};
use crate::{Monitor, Opened};

const INDEX: &[u8] = b"index.html";

pub struct Gateway {
    node: Monitor,
    finder: Finder,
    responder: Arc<Responder>,
}

/// What the query `chordfs=…` asks for. Any other query belongs to a published site.
#[derive(Clone, Copy, PartialEq)]
enum View {
    Page,
    Raw,
    Download,
    Zip,
    Sums,
}

pub async fn serve(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response> {
    let request = request.into_parts().0;
    let address = Address::of(request.uri.path(), &gateway.node).await?;
    let response = gateway.at_its_origin(&request, &address).await;
    response.map_err(|refusal| if address.grant.is_some() { without_ids(refusal) } else { refusal })
}

/// A message may name an id, which would open more than a short address does.
fn without_ids(refusal: Refusal) -> Refusal {
    let message = match refusal.status {
        StatusCode::NOT_FOUND => "There is no such file or folder here, or it is no longer kept.",
        StatusCode::FORBIDDEN => {
            "This has been encrypted since the address was made. Ask its sender for a new one."
        }
        status if status.is_server_error() => {
            "The content cannot be fetched from the machines that keep it."
        }
        _ => return refusal,
    };
    Refusal::new(refusal.status, message)
}

impl Gateway {
    pub fn new(node: &Monitor) -> Self {
        Self { node: node.clone(), finder: Finder::new(node), responder: Arc::default() }
    }

    /// Responds, unless the browser should ask at another [origin](origins).
    async fn at_its_origin(&self, request: &Parts, address: &Address) -> Result<Response> {
        let settings = self.node.latest_settings();
        let present = SiteHost::of(&request.headers, &settings);
        let own = SiteHost::for_site(address.site(), request, &settings);
        let is_at_home = present.is_some() && present == own;
        let way_home = own.filter(|_| !is_at_home && is_navigation(&request.headers));
        let way_home =
            way_home.map(|own| Redirect::temporary(&own.url_for(request)).into_response());
        if present.is_some()
            && !is_at_home
            && self.node.charter().private
            && address.grant.is_none()
        {
            let why = "In a private ring, a site can read only its own files.";
            return way_home.ok_or(Refusal::new(StatusCode::FORBIDDEN, why));
        }
        let mut response = self.respond(request, address).await?;
        let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        let is_site = header(header::CONTENT_DISPOSITION)
            .is_some_and(|how| how.starts_with("inline"))
            && header(header::CONTENT_TYPE).is_some_and(|kind| kind.contains("html"));
        if is_site || request.uri.path().ends_with('/') || address.grant.is_some() {
            response.headers_mut().insert(header::VARY, HeaderValue::from_static("Accept"));
        }
        if is_at_home {
            response.extensions_mut().insert(HasOwnOrigin);
        }
        Ok(way_home.filter(|_| is_site).unwrap_or(response))
    }

    async fn respond(&self, request: &Parts, address: &Address) -> Result<Response> {
        let url = request.uri.path();
        let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        let top = self.finder.top(address).await?;
        let node = top.tree.descend(top.node.clone(), &address.path).await?;
        if let TreeNode::Symlink(_) = node {
            let reached = top.tree.follow(top.node.clone(), &address.path).await?;
            return Ok(redirect(&reached, url.matches('/').count().saturating_sub(2), &query));
        }
        let (mut opened, mut name) = (top.clone().at(&address.path, node), address.file_name());
        let (mut view, is_browser) = (View::of(request)?, is_navigation(&request.headers));
        if let (TreeNode::Folder(folder), None | Some(View::Page | View::Raw)) =
            (&opened.node, view)
        {
            // A folder's URL must end with a slash, because the links in its page are relative.
            if let Some((_, last)) = url.rsplit_once('/').filter(|_| !url.ends_with('/')) {
                return Ok(Redirect::temporary(&format!("./{last}/{query}")).into_response());
            }
            if view.is_none() && top.tree.child(folder, INDEX).await?.is_some() {
                let index =
                    top.clone().inside(&[&address.path[..], &[INDEX.into()]].concat()).await?;
                if let TreeNode::File(_) = index.node {
                    (opened, name) = (index, Some(INDEX));
                }
            }
        }
        let is_folder = matches!(opened.node, TreeNode::Folder(_));
        let is_shared_file = address.grant.is_some() && matches!(top.node, TreeNode::File(_));
        if is_browser && (is_folder || is_shared_file) {
            view.get_or_insert(View::Page);
        }
        let mut response = match view {
            Some(View::Page) => return self.page(request, address, opened).await,
            Some(View::Sums) => return self.responder.sums(opened, name.unwrap_or(b"-")).await,
            Some(View::Zip) => self.zip(request, address, opened).await?,
            Some(View::Download) if is_folder => self.zip(request, address, opened).await?,
            _ if is_folder => self.listing(request, address, opened).await?,
            _ => self.responder.file(request, opened, name, view == Some(View::Download)).await?,
        };
        if !response.status().is_client_error() {
            let caching = self.caching(address).try_into().map_err(Refusal::internal)?;
            response.headers_mut().insert(header::CACHE_CONTROL, caching);
        }
        Ok(response)
    }

    async fn zip(&self, request: &Parts, address: &Address, opened: Opened) -> Result<Response> {
        let details = self.finder.version(address).await.and_then(|(_, details)| details);
        let made = address.grant.as_ref().map(|grant| grant.made);
        let seconds = details.map(|details| details.time).or(made).unwrap_or(0);
        self.responder.zip(request, opened, address.file_name().unwrap_or(b"files"), seconds).await
    }

    async fn listing(
        &self,
        request: &Parts,
        address: &Address,
        opened: Opened,
    ) -> Result<Response> {
        let tag = tag_of(opened.node.fingerprint())?;
        if let Some(response) = unless_conditions_hold(request, &tag, None) {
            return Ok(response);
        }
        let mut response = listing::page(&opened, address).await?;
        response.headers_mut().typed_insert(tag);
        Ok(response)
    }

    fn caching(&self, Address { target, grant, .. }: &Address) -> String {
        let has_key = target.link.as_ref().is_some_and(|link| link.key.is_some());
        let is_private = self.node.charter().private || has_key || grant.is_some();
        let audience = if is_private { "private" } else { "public" };
        match grant.is_some() || matches!(target.subject, Subject::Name { .. }) {
            true => format!("{audience}, no-cache"),
            false => format!("{audience}, max-age=31536000, immutable"),
        }
    }
}

impl View {
    fn of(request: &Parts) -> Result<Option<Self>> {
        Ok(Some(match parameter(request, "chordfs").as_deref() {
            None => return Ok(None),
            Some(b"page") => Self::Page,
            Some(b"raw") => Self::Raw,
            Some(b"download") => Self::Download,
            Some(b"zip") => Self::Zip,
            Some(b"sha256") => Self::Sums,
            Some(_) => {
                let why = "`chordfs=` takes page, raw, download, zip or sha256";
                return Err(Refusal::new(StatusCode::BAD_REQUEST, why));
            }
        }))
    }
}

/// The value of `name` in the query. It need not be UTF-8, because a file's name need not.
fn parameter(request: &Parts, name: &str) -> Option<Vec<u8>> {
    let mut pairs = request.uri.query()?.split('&');
    let value = pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode_str(&value.replace('+', " ")).collect())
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
