//! The dashboard: a page that is built into the binary, and the data that it polls.

use std::{ops::Range, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{RawQuery, State},
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::{assets, kept::KeptList};
use crate::{ListEntry, Monitor, Overview, Result, home::entry_points::LinkHosts, text::report};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
/// A walk of the ring queries every position, so all viewers share one walk for this long.
const SURVEY_EVERY: Duration = Duration::from_secs(3);
/// How long a request waits for a walk. If dead hosts slow the walk down further, the page gets the
/// previous view of the ring.
const SURVEY_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Dashboard {
    node: Monitor,
    view: Arc<Mutex<RingView>>,
    kept: KeptList,
}

#[derive(Default)]
struct RingView {
    /// When the next walk is due. `None` while a walk is under way.
    due: Option<Instant>,
    ring: Value,
}

pub fn routes(dashboard: Dashboard) -> Router {
    assets::routes(assets::DASHBOARD, POLICY)
        .route("/api/status", get(data))
        .with_state(Arc::new(dashboard))
}

impl Dashboard {
    pub fn new(node: &Monitor) -> Self {
        let view = RingView { due: Some(Instant::now()), ..RingView::default() };
        Self { node: node.clone(), view: Arc::new(Mutex::new(view)), kept: KeptList::default() }
    }

    async fn refresh_view(&self) {
        if self.view.lock().due.take_if(|due| *due <= Instant::now()).is_none() {
            return;
        }
        let (view, node) = (self.view.clone(), self.node.clone());
        let walk = tokio::spawn(async move {
            let overview = node.client().overview().await;
            let mut view = view.lock();
            *view = RingView { due: Some(Instant::now() + SURVEY_EVERY), ..RingView::default() };
            let overview = match overview {
                Ok(overview) => overview,
                Err(error) => return tracing::debug!(%error, "cannot walk the ring"),
            };
            view.ring = with_positions(&overview);
        });
        // On a timeout the walk continues in the background, and a later request gets its result.
        let _ = timeout(SURVEY_TIMEOUT, walk).await;
    }

    /// The entries on one page, and how many there are in all.
    async fn kept(&self, page: Range<usize>) -> Result<(Value, usize)> {
        let (entries, hosts) = (
            self.kept.of(self.node.home()).await?,
            self.node.home().run(|home| LinkHosts::of(home, true)).await?,
        );
        let show = |entry: &ListEntry| {
            let mut entry = entry.clone();
            let is_encrypted = entry.link.key.take().is_some();
            entry.point_at(&hosts);
            let mut fields = json!(entry);
            fields["health"] = json!(self.node.copies(&entry));
            fields["version_link"] = json!(entry.version_link());
            if is_encrypted {
                // The key was removed above, and the link would be of no use without it.
                (fields["link"], fields["version_link"]) = (Value::Null, Value::Null);
            }
            fields
        };
        Ok((entries.iter().skip(page.start).take(page.len()).map(show).collect(), entries.len()))
    }
}

/// `overview`, and the positions from which a page draws the ring.
pub fn with_positions(overview: &Overview) -> Value {
    let positions = overview.survey.positions.iter().map(|position| {
        json!({ "id": position.id().to_string(), "peer_id": position.host().id().to_string() })
    });
    let mut ring = json!(overview);
    ring["positions"] = positions.collect();
    ring
}

/// The range of entries that the query `offset=N&limit=N` asks for. The default is all entries.
fn page_of(query: &str) -> Option<Range<usize>> {
    let number = |name: &str, default| {
        let given = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        given.map_or(Some(default), |text| text.parse::<usize>().ok())
    };
    let offset = number("offset", 0)?;
    Some(offset..offset.saturating_add(number("limit", usize::MAX)?))
}

async fn data(
    State(dashboard): State<Arc<Dashboard>>,
    RawQuery(query): RawQuery,
) -> Result<impl IntoResponse, (StatusCode, String)> {
    let page = page_of(&query.unwrap_or_default());
    let page =
        page.ok_or((StatusCode::BAD_REQUEST, "`offset` and `limit` are whole numbers.\n".into()))?;
    let gather = async {
        dashboard.refresh_view().await;
        Result::<_>::Ok((dashboard.kept(page).await?, dashboard.node.status().await?))
    };
    let ((kept, total), status) =
        gather.await.map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, report(&error)))?;
    let body = json!({ "health": status.health, "kept": kept, "kept_total": total, "node": status, "ring": dashboard.view.lock().ring });
    Ok(([(header::CONTENT_TYPE, "application/json")], body.to_string()))
}
