//! The app's routes. `docs/api.md` describes each.

mod content;
mod disk;
mod group;
mod library;
mod running;
mod start;
mod state;
mod transfers;
mod upkeep;

use std::{ops::Deref, sync::Arc};

use axum::{
    Extension, Json, Router,
    body::to_bytes,
    extract::{Request, State},
    http::{HeaderName, HeaderValue, Method, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post, put},
};
use chordfs_blockstore::offload;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Shared,
    access::{self, Bearer},
};
use crate::{
    Error, ErrorKind,
    http::{
        assets,
        connections::ClientAddr,
        content::{Refusal, Responder},
        kept::KeptList,
    },
    text::{report, shortened},
};

const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; \
    media-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
/// Published content never runs in the app's origin, even if a user opens its URL.
const DATA_POLICY: &str = "sandbox allow-downloads; default-src 'none'; frame-ancestors 'none'";
const MAX_MESSAGE_LEN: usize = 64 << 10;

/// The app's state, and the caches that only the API needs.
struct Context {
    shared: Arc<Shared>,
    responder: Arc<Responder>,
    kept: KeptList,
    listed: library::RecentNames,
    readers: Arc<content::RecentReaders>,
}

type Api = State<Arc<Context>>;
type Answer<T = Json<Value>> = Result<T, Failure>;

/// Why a call has failed.
struct Failure {
    status: StatusCode,
    message: String,
    /// Whether the same call goes ahead with `"force": true`.
    can_force: bool,
}

impl Deref for Context {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

pub fn routes(shared: &Arc<Shared>) -> Router {
    let context = Arc::new(Context {
        shared: shared.clone(),
        responder: Arc::default(),
        kept: KeptList::default(),
        listed: Default::default(),
        readers: Arc::default(),
    });
    let api = Router::new()
        .route("/state", get(state::now))
        .route("/events", get(state::events))
        .route("/found", post(start::found))
        .route("/join", post(start::join))
        .route("/restore", post(start::restore))
        .route("/start", post(start::start))
        .route("/start-over", post(start::start_over))
        .route("/pause", post(running::pause))
        .route("/resume", post(running::resume))
        .route("/quit", post(running::quit))
        .route("/service", get(running::service).post(running::set_service))
        .route("/disk", get(disk::list))
        .route("/uploads", post(transfers::begin_upload))
        .route("/uploads/{upload}", put(transfers::upload).delete(transfers::discard_upload))
        .route("/share", post(transfers::share))
        .route("/fetch", post(transfers::fetch))
        .route("/mirror", post(transfers::mirror))
        .route("/jobs/{id}/{action}", post(transfers::steer))
        .route("/open", get(content::open))
        .route("/content", get(content::bytes))
        .route("/library", get(library::list))
        .route("/history", get(library::history))
        .route("/diff", get(library::diff))
        .route("/revert", post(library::revert))
        .route("/withdraw", post(library::withdraw))
        .route("/unmirror", post(library::unmirror))
        .route("/unwatch", post(library::unwatch))
        .route("/urls", get(library::urls).post(library::make_url))
        .route("/revoke", post(library::revoke_url))
        .route("/qr", post(library::qr_code))
        .route("/ring", get(group::ring))
        .route("/members", get(group::members))
        .route("/invite", post(group::invite))
        .route("/expel", post(group::expel))
        .route("/appoint", post(group::appoint))
        .route("/forget", post(group::forget))
        .route("/settings", get(upkeep::settings).post(upkeep::set))
        .route("/doctor", post(upkeep::doctor))
        .route("/gc", post(upkeep::collect_garbage))
        .route("/backup", post(upkeep::backup))
        .layer(middleware::from_fn_with_state(context.clone(), admit))
        .route("/session", post(session))
        .layer(middleware::from_fn(from_own_page));
    let routes = assets::routes(assets::APP, PAGE_POLICY).nest("/api", api);
    routes.layer(middleware::from_fn(harden)).with_state(context)
}

async fn harden(request: Request, next: Next) -> Response {
    let mut response = match access::is_for_this_machine(request.headers()) {
        true => next.run(request).await,
        false => {
            Failure::new(StatusCode::FORBIDDEN, "the app answers only at 127.0.0.1").into_response()
        }
    };
    let headers = response.headers_mut();
    for (name, value) in [
        ("cache-control", "no-store"),
        ("cross-origin-opener-policy", "same-origin"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ] {
        headers.insert(HeaderName::from_static(name), HeaderValue::from_static(value));
    }
    response
}

async fn from_own_page(request: Request, next: Next) -> Response {
    let mut response = match access::is_from_another_page(request.headers()) {
        true => Failure::new(StatusCode::FORBIDDEN, "only the app's own page may call this")
            .into_response(),
        false => next.run(request).await,
    };
    let is_json =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    // The extractors explain a malformed call in plain text.
    if response.status().is_client_error()
        && response.status() != StatusCode::RANGE_NOT_SATISFIABLE
        && !is_json
    {
        let status = response.status();
        let text = to_bytes(response.into_body(), MAX_MESSAGE_LEN).await.unwrap_or_default();
        response = Failure::new(status, String::from_utf8_lossy(&text)).into_response();
    }
    response
        .headers_mut()
        .insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(DATA_POLICY));
    response
}

async fn admit(State(cx): Api, request: Request, next: Next) -> Response {
    if !cx.access.admits(request.headers(), request.uri()) {
        return Failure::new(
            StatusCode::UNAUTHORIZED,
            "this needs the cookie and the key of a session",
        )
        .into_response();
    }
    if request.method() != Method::POST {
        return next.run(request).await;
    }
    // In a task of its own, a change is not left half made when its tab closes.
    tokio::spawn(next.run(request))
        .await
        .unwrap_or_else(|error| Failure::from(Refusal::internal(error)).into_response())
}

#[derive(Deserialize)]
struct Redemption {
    token: String,
}

async fn session(
    State(cx): Api,
    Extension(ClientAddr(client)): Extension<ClientAddr>,
    Json(given): Json<Redemption>,
) -> Answer<Response> {
    let port = cx.port().await?;
    let users = offload(move || chordfs_platform::net::users_connected(client.port(), port)).await;
    let is_owner = users.iter().all(|user| [0, chordfs_platform::posix::user_id()].contains(user));
    let admission =
        cx.access.redeem(&given.token, if is_owner { Bearer::Owner } else { Bearer::Anyone });
    let admission = admission.ok_or(Failure::new(
        StatusCode::UNAUTHORIZED,
        "this address was used already, or is too old",
    ))?;
    Ok(([(header::SET_COOKIE, admission.set_cookie)], Json(json!({ "key": admission.key })))
        .into_response())
}

impl Failure {
    fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), can_force: false }
    }

    /// The call would do something that the user should first be asked about.
    fn unless_forced(message: impl Into<String>) -> Self {
        Self { can_force: true, ..Self::new(StatusCode::CONFLICT, message) }
    }
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        let status = match error.kind() {
            ErrorKind::Usage => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Refused => StatusCode::CONFLICT,
            ErrorKind::Unreachable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let can_force = matches!(error, Error::EpochWouldHarm(_) | Error::RecoveryWouldFail(_));
        Self { status, message: report(&error), can_force }
    }
}

impl From<Refusal> for Failure {
    fn from(Refusal { status, message }: Refusal) -> Self {
        Self::new(status, message)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (
            self.status,
            Json(json!({ "error": shortened(&self.message), "can_force": self.can_force })),
        )
            .into_response()
    }
}

fn answer(value: impl serde::Serialize) -> Answer {
    Ok(Json(json!(value)))
}

/// The API gives a path inside content in percent-encoding, because a name need not be text.
fn components(path: &str) -> Vec<Vec<u8>> {
    path.split('/')
        .filter(|name| !name.is_empty())
        .map(|name| percent_decode_str(name).collect())
        .collect()
}

/// The part of a list that a call asks for.
#[derive(Clone, Copy, Deserialize)]
struct Window {
    #[serde(default)]
    offset: usize,
    limit: Option<usize>,
}

impl Window {
    fn len(self) -> usize {
        const USUAL: usize = 50;
        const MOST: usize = 1000;
        self.limit.unwrap_or(USUAL).min(MOST)
    }

    fn of<T>(self, items: impl ExactSizeIterator<Item = T>, show: impl FnMut(T) -> Value) -> Value {
        let total = items.len();
        json!({ "total": total, "items": Vec::from_iter(items.skip(self.offset).take(self.len()).map(show)) })
    }
}
