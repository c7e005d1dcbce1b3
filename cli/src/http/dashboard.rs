//! The dashboard: a page that is built into the binary, and the data that it polls.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use chordfs_chord::{Host, Ring};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use crate::{Client, ListEntry, Monitor, Overview, text::report};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
/// A walk of the ring asks every position, so all viewers share one.
const SURVEY_EVERY: Duration = Duration::from_secs(3);
/// The page gets the last view rather than wait longer for a walk past dead hosts.
const SURVEY_TIMEOUT: Duration = Duration::from_millis(500);

/// A long list is shown again for this many times as long as it took to make.
const IDLE_TO_BUSY: u32 = 300;
const SHORT_LIST: usize = 20;
const LONGEST_REUSE: Duration = Duration::from_secs(10);

pub struct Dashboard {
    node: Monitor,
    view: Arc<Mutex<RingView>>,
    /// What the home keeps, as JSON, and until when that will do.
    kept: Mutex<Option<(Instant, Arc<str>)>>,
}

#[derive(Default)]
struct RingView {
    /// `None` while a walk is under way.
    due: Option<Instant>,
    ring: Value,
    /// Where links should send their readers now.
    hosts: Vec<Host>,
}

pub fn routes(dashboard: Dashboard) -> Router {
    let asset = |kind, text: &'static str| {
        get(([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], text))
    };
    Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("dashboard/index.html")))
        .route(
            "/dashboard.css",
            asset("text/css; charset=utf-8", include_str!("dashboard/dashboard.css")),
        )
        .route(
            "/dashboard.js",
            asset("text/javascript; charset=utf-8", include_str!("dashboard/dashboard.js")),
        )
        .route("/api/status", get(data))
        .with_state(Arc::new(dashboard))
}

impl Dashboard {
    pub fn new(node: &Monitor) -> Self {
        let view = RingView { due: Some(Instant::now()), ..RingView::default() };
        Self { node: node.clone(), view: Arc::new(Mutex::new(view)), kept: Mutex::default() }
    }

    async fn refresh_view(&self, ring: Ring) {
        if self.view.lock().due.take_if(|due| *due <= Instant::now()).is_none() {
            return;
        }
        let (view, group) = (self.view.clone(), self.node.group().clone());
        let walk = tokio::spawn(async move {
            let overview = Overview::of(&ring, Some(&group)).await;
            let mut view = view.lock();
            *view = RingView { due: Some(Instant::now() + SURVEY_EVERY), ..RingView::default() };
            let overview = match overview {
                Ok(overview) => overview,
                Err(error) => return tracing::debug!(%error, "cannot walk the ring"),
            };
            let survey = &overview.survey;
            let positions = survey.positions.iter().map(|position| {
                let peer_id = position.host().id().to_string();
                json!({ "id": position.id().to_string(), "peer_id": peer_id })
            });
            view.hosts = survey.shares().into_iter().map(|share| share.host).collect();
            view.ring = json!(overview);
            view.ring["positions"] = positions.collect();
        });
        // A slow walk goes on, for the next request.
        let _ = timeout(SURVEY_TIMEOUT, walk).await;
    }

    async fn kept(&self) -> Arc<str> {
        let started = Instant::now();
        if let Some((_, kept)) = self.kept.lock().as_ref().filter(|(until, _)| *until > started) {
            return kept.clone();
        }
        let entries = Client::new(self.node.home()).list().await.unwrap_or_else(|error| {
            tracing::debug!(error = report(&error), "cannot list publications and mirrors");
            Vec::new()
        });
        let hosts = self.view.lock().hosts.clone();
        let show = |mut entry: ListEntry| {
            let is_encrypted = entry.link.key.take().is_some();
            entry.point_at(&hosts);
            let mut fields = json!(entry);
            fields["health"] = json!(self.node.copies(&entry));
            if is_encrypted {
                // A link without its key would be of no use.
                fields["link"] = Value::Null;
            }
            fields
        };
        let is_long = entries.len() > SHORT_LIST;
        let kept: Arc<str> = entries.into_iter().map(show).collect::<Value>().to_string().into();
        let until = started + (started.elapsed() * IDLE_TO_BUSY).min(LONGEST_REUSE);
        *self.kept.lock() = is_long.then(|| (until, kept.clone()));
        kept
    }
}

async fn data(State(dashboard): State<Arc<Dashboard>>) -> Result<impl IntoResponse, StatusCode> {
    let node = &dashboard.node;
    let files = node.files().await.or(Err(StatusCode::SERVICE_UNAVAILABLE))?;
    dashboard.refresh_view(files.client().ring().clone()).await;
    let kept = dashboard.kept().await;
    let status = json!(node.status().await.or(Err(StatusCode::SERVICE_UNAVAILABLE))?);
    let body =
        format!(r#"{{"kept":{kept},"node":{status},"ring":{}}}"#, dashboard.view.lock().ring);
    Ok(([(header::CONTENT_TYPE, "application/json")], body))
}
