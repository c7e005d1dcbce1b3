//! A node's read-only HTTP server: the gateway, the dashboard and the metrics.

pub(crate) mod assets;
pub(crate) mod connections;
pub(crate) mod content;
pub(crate) mod dashboard;
mod gateway;
pub(crate) mod guard;
pub(crate) mod kept;
mod metrics;

use std::{convert::Infallible, sync::Arc};

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};

use self::{
    content::Refusal,
    dashboard::Dashboard,
    gateway::{
        Gateway,
        origins::{HasOwnOrigin, SANDBOX, SiteHost},
    },
    guard::Visitor,
};
use crate::{Area, Monitor, Node, client::URL_PREFIX};

/// Serves on the port of the `http` setting of `node` until this future is dropped. If the node has
/// not bound that port, the future stays pending and does nothing.
pub async fn serve(node: &Node) -> Infallible {
    let Some(listener) = node.http_listener() else { return std::future::pending().await };
    connections::serve(listener, routes(node.monitor())).await
}

fn routes(node: &Monitor) -> Router {
    let guard = |area| middleware::from_fn_with_state((node.clone(), area), local_only);
    let content = get(gateway::serve).with_state(Arc::new(Gateway::new(node)));
    let shared = content.clone().options(preflight).layer(middleware::map_response(share));
    let by_target =
        if node.charter().private { content.layer(guard(Area::Content)) } else { shared.clone() };
    let metrics = get(metrics::serve).with_state(node.clone());
    Router::new()
        .merge(dashboard::routes(Dashboard::new(node)).layer(guard(Area::Dashboard)))
        .route("/get/{*target}", by_target)
        .route(&format!("{URL_PREFIX}{{*code}}"), shared)
        .route("/metrics", metrics.layer(guard(Area::Metrics)))
        .route("/healthz", get("ok\n"))
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "Content is at /get/TARGET."))
        .layer(middleware::from_fn(gateway::errors_as_pages))
        .layer(middleware::map_response(harden))
}

async fn local_only(
    State((node, area)): State<(Monitor, Area)>,
    request: Request,
    next: Next,
) -> Response {
    let settings = node.latest_settings();
    // A published site can read whatever its own origin serves.
    if area != Area::Content && SiteHost::of(request.headers(), &settings).is_some() {
        return Refusal::new(StatusCode::NOT_FOUND, "This address serves only one site.")
            .into_response();
    }
    if settings.is_open(area) || request.extensions().get() == Some(&Visitor::Local) {
        return next.run(request).await;
    }
    let why = "This is served only to the node's own machine, at localhost. Its owner can open it with --http-open.";
    Refusal::new(StatusCode::FORBIDDEN, why).into_response()
}

/// Allows cross-origin reads (CORS). A sandboxed page needs this because even its own modules,
/// fonts and data count as another origin. It is used only where anyone who knows the URL may read
/// the content anyway: in a public ring, and at a short address.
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
    let has_own_origin = response.extensions().get::<HasOwnOrigin>().is_some();
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    if !has_own_origin {
        headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(SANDBOX));
    }
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}
