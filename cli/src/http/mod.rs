//! A node's read-only HTTP server: the gateway, the dashboard and the metrics.

mod content;
mod dashboard;
mod guard;
mod listing;
mod media_type;
mod metrics;
mod range;

use std::{convert::Infallible, io, os::fd::AsFd, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use chordfs_blockstore::offload;
use hyper::service::{Service, service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpStream, task::JoinSet, time::sleep};

use self::{content::Gateway, dashboard::Dashboard, guard::Visitor};
use crate::{Area, Monitor, Node};

/// The most connections that are served at once. Further clients wait until a connection ends. The
/// limit is lower if the process may open only few files.
const MAX_CONNECTIONS: usize = 256;
/// After a peak of at least this many connections has subsided, free memory is returned to the
/// operating system.
const CROWD: usize = 16;
const MAX_HEAD_LEN: usize = 64 << 10;
/// How long a client may take to send a request's headers, and how long it may leave a response
/// unread.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const UNREAD_TIMEOUT: Duration = Duration::from_secs(120);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Serves on the port of the `http` setting of `node` until this future is dropped. If the node has
/// not bound that port, the future stays pending and does nothing.
pub async fn serve(node: &Node) -> Infallible {
    let Some(listener) = node.http_listener() else { return std::future::pending().await };
    let routes = TowerToHyperService::new(routes(node.monitor()));
    let (mut connections, mut peak) = (JoinSet::new(), 0);
    // A share is at most an eighth of the limit on open files. Two shares allow the full
    // `MAX_CONNECTIONS` under the usual limit of 1,024 files.
    let most = 2 * chordfs_platform::process::share_of_descriptors(MAX_CONNECTIONS / 2);
    loop {
        peak = connections.len().max(peak);
        if peak >= CROWD && connections.len() <= peak / 8 {
            peak = 0;
            offload(chordfs_platform::process::release_free_memory).await;
        }
        let accepted = tokio::select! {
        biased;
        Some(_) = connections.join_next() => continue,
        accepted = listener.accept(), if connections.len() < most => accepted,
        };
        let (stream, client) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::debug!(%error, "cannot accept an HTTP connection");
                sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        if let Err(error) = tune(&stream) {
            tracing::debug!(%error, "cannot set the options of an HTTP connection");
        }
        let routes = routes.clone();
        let service = service_fn(move |mut request: hyper::Request<_>| {
            let visitor = Visitor::of(client.ip(), request.headers());
            request.extensions_mut().insert(visitor);
            routes.call(request)
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIMEOUT)
            .max_buf_size(MAX_HEAD_LEN);
        let connection = http.serve_connection(TokioIo::new(stream), service);
        connections.spawn(async move {
            if let Err(error) = connection.await {
                tracing::debug!(%error, %client, "an HTTP connection broke");
            }
        });
    }
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    chordfs_platform::net::set_unread_timeout(stream.as_fd(), UNREAD_TIMEOUT)
}

fn routes(node: &Monitor) -> Router {
    let is_open = |area| node.settings().is_open(area);
    let guard = |is_open: bool| middleware::from_fn_with_state(is_open, local_only);
    let is_public = !node.charter().private;
    let mut content = get(content::serve).with_state(Arc::new(Gateway::new(node)));
    if is_public {
        content = content.options(preflight).layer(middleware::map_response(share));
    }
    let metrics = get(metrics::serve).with_state(node.clone());
    Router::new()
        .merge(dashboard::routes(Dashboard::new(node)).layer(guard(is_open(Area::Dashboard))))
        .route("/get/{*target}", content.layer(guard(is_public || is_open(Area::Content))))
        .route("/metrics", metrics.layer(guard(is_open(Area::Metrics))))
        .route("/healthz", get("ok\n"))
        .fallback((StatusCode::NOT_FOUND, "Content is at /get/TARGET.\n"))
        .layer(middleware::map_response(harden))
}

async fn local_only(State(is_open): State<bool>, request: Request, next: Next) -> Response {
    if is_open || request.extensions().get() == Some(&Visitor::Local) {
        return next.run(request).await;
    }
    let why = "This is served only to the node's own machine, at localhost. Its owner can open it with --http-open.\n";
    (StatusCode::FORBIDDEN, why).into_response()
}

/// Allows cross-origin reads (CORS). A sandboxed page needs this because even its own modules,
/// fonts and data count as another origin. It is used only in a public ring, where anyone may read
/// the content anyway.
async fn share(mut response: Response) -> Response {
    for name in [header::ACCESS_CONTROL_ALLOW_ORIGIN, header::ACCESS_CONTROL_EXPOSE_HEADERS] {
        response.headers_mut().insert(name, HeaderValue::from_static("*"));
    }
    response
}

/// Tells a browser that another origin's script may send `Range` and the conditional headers.
async fn preflight() -> impl IntoResponse {
    let allowed = [
        (header::ALLOW, "GET, HEAD, OPTIONS"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, allowed)
}

/// Adds security headers. Referrers are turned off because a URL may contain a link's key.
async fn harden(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    // Without `allow-same-origin`, a published page gets an origin of its own, so it can read only
    // the responses that `share` has opened to all origins.
    headers
        .entry(header::CONTENT_SECURITY_POLICY)
        .or_insert(HeaderValue::from_static("sandbox allow-scripts allow-downloads"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}
