//! What every screen shows: the node, its health and the transfers.

use std::{
    convert::Infallible,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    time::{Duration, UNIX_EPOCH},
};

use axum::{
    Json,
    extract::State,
    response::{
        Sse,
        sse::{Event, KeepAlive},
    },
};
use futures::{Stream, stream};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::{Api, Context};
use crate::{
    Audience, Client, Home, Settings,
    app::{Standing, keeper::Phase},
    text::report,
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A node that is rejoining its ring does not answer. Its health is then unknown, and the transfers are still shown.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn now(State(cx): Api) -> Json<Value> {
    Json(gather(&cx).await)
}

/// Sends the state at once, and again whenever it has changed.
pub async fn events(State(cx): Api) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let changes = stream::unfold((cx, Value::Null), |(cx, sent)| async move {
        if !sent.is_null() {
            sleep(LOOK_EVERY).await;
        }
        loop {
            let state = gather(&cx).await;
            if state != sent {
                return Some((Ok(Event::default().data(state.to_string())), (cx, state)));
            }
            sleep(LOOK_EVERY).await;
        }
    });
    Sse::new(changes).keep_alive(KeepAlive::default())
}

async fn gather(cx: &Context) -> Value {
    let phase = cx.node.phase();
    let status = async {
        match &phase {
            Phase::Running(monitor) => monitor.status().await.ok(),
            Phase::Elsewhere => Client::new(&cx.home).status().await.ok(),
            _ => None,
        }
    };
    let status = timeout(STATUS_TIMEOUT, status).await.ok().flatten();
    let read = |home: &Home| {
        (home.membership(), home.settings(&Settings::default()), home.lists_stamp(), home.port())
    };
    let (ring, settings, stamp, port) = cx.home.run(read).await;
    let (name, cause) = match phase {
        Phase::New => ("new", None),
        Phase::Starting => ("starting", None),
        Phase::Paused(_) => ("paused", None),
        Phase::Running(_) | Phase::Elsewhere => ("running", None),
        Phase::Stopped(cause) => ("stopped", cause),
    };
    let paused_until =
        Standing::of(cx).paused_until.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let charter = ring.ok().flatten().map(|ring| ring.charter());
    let problem = cause.or(settings.as_ref().err().map(|error| report(error)));
    let settings = settings.unwrap_or_default();
    json!({
        "phase": name,
        "paused_until": paused_until.map(|time| time.as_secs()),
        "profile": cx.home.profile(),
        "problem": problem,
        "group": charter.map(|charter| json!({ "private": charter.private, "replicas": charter.replicas })),
        "label": settings.label(),
        "has_gateway": settings.http().is_some(),
        "maps_port": settings.maps_port(),
        "port": port.ok(),
        "audience": status.as_ref().map(|status| Audience::of(&status.addrs)),
        "node": status,
        "jobs": cx.jobs.list(),
        "library": stamp.map(|stamp| BuildHasherDefault::<DefaultHasher>::default().hash_one(stamp).to_string()),
    })
}
