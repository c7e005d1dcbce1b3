//! The dashboard: a page that is built into the binary, and the data that it polls.

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::State, http::header, response::IntoResponse, routing::get};
use chordfs_blockstore::offload;
use chordfs_chord::Addr;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use crate::{
    access::first_addrs,
    node::{
        Daemon,
        status::{Kept, Member},
    },
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
/// A walk of the ring asks every position, so all viewers share one.
const SURVEY_EVERY: Duration = Duration::from_secs(3);
/// The page gets the last picture rather than wait longer for a walk past dead hosts.
const SURVEY_PATIENCE: Duration = Duration::from_millis(500);

pub struct Dashboard {
    daemon: Arc<Daemon>,
    picture: Arc<Mutex<Picture>>,
}

#[derive(Default)]
struct Picture {
    /// `None` while a walk is under way.
    due: Option<Instant>,
    ring: Value,
    /// Where links should send their readers now.
    addrs: Vec<Addr>,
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
    pub fn new(daemon: &Arc<Daemon>) -> Self {
        let picture = Picture { due: Some(Instant::now()), ..Picture::default() };
        Self { daemon: daemon.clone(), picture: Arc::new(Mutex::new(picture)) }
    }

    async fn refresh_picture(&self) {
        if self.picture.lock().due.take_if(|due| *due <= Instant::now()).is_none() {
            return;
        }
        let (ring, picture) = (self.daemon.files.client().ring().clone(), self.picture.clone());
        let walk = tokio::spawn(async move {
            let (survey, mut picture) = (ring.survey().await, picture.lock());
            *picture = Picture { due: Some(Instant::now() + SURVEY_EVERY), ..Picture::default() };
            let Ok(survey) = survey else { return };
            let members = Member::all_in(&survey);
            let positions = survey.positions.iter().map(|position| {
                let peer_id = position.host().id().to_string();
                json!({ "id": position.id().to_string(), "peer_id": peer_id })
            });
            picture.addrs = first_addrs(members.iter().map(|member| &member.addrs[..]));
            let positions: Vec<_> = positions.collect();
            picture.ring = json!({ "members": members, "positions": positions, "consistent": survey.problems.is_empty() });
        });
        let _ = timeout(SURVEY_PATIENCE, walk).await;
    }
}

async fn data(State(dashboard): State<Arc<Dashboard>>) -> impl IntoResponse {
    let daemon = &dashboard.daemon;
    dashboard.refresh_picture().await;
    let home = daemon.machine.home.clone();
    let (kept, status) = (offload(move || Kept::all_in(&home)).await, daemon.status().await);
    let picture = dashboard.picture.lock();
    let show = |mut kept: Kept| {
        let is_encrypted = kept.link.key.take().is_some();
        kept.link.addrs.clone_from(&picture.addrs);
        let mut fields = json!(kept);
        fields["health"] = json!(daemon.renewals.copies(&kept.key));
        if is_encrypted {
            // A link without its key would be of no use.
            fields["link"] = Value::Null;
        }
        fields
    };
    let kept: Vec<_> = kept.into_iter().flatten().map(show).collect();
    (
        [(header::CONTENT_TYPE, "application/json")],
        json!({ "node": status, "ring": picture.ring, "kept": kept }).to_string(),
    )
}
