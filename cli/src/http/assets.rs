//! The files in `web/`, which are built into the program.

use axum::{Router, http::header, routing::get};

/// Pairs each path under `web/` with the text of that file.
macro_rules! files {
    ($($path:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!("../../web/", $path)))),*]
    };
}

type Files = &'static [(&'static str, &'static str)];

const COMMON: Files =
    files!["common/base.css", "common/dom.js", "common/format.js", "common/ring.js"];
pub const DASHBOARD: Files = files!["dashboard.html", "dashboard.css", "dashboard.js"];
pub const APP: Files = files![
    "app.html",
    "app/app.css",
    "app/api.js",
    "app/browser.js",
    "app/controls.js",
    "app/dialogs.js",
    "app/fetch.js",
    "app/group.js",
    "app/health.js",
    "app/library.js",
    "app/links.js",
    "app/main.js",
    "app/picker.js",
    "app/publication.js",
    "app/reach.js",
    "app/running.js",
    "app/settings.js",
    "app/share.js",
    "app/start.js",
    "app/transfers.js",
    "app/upload.js",
    "app/versions.js",
];

/// Serves the common files and the `own` ones. The page among those is at `/`.
pub fn routes<S: Clone + Send + Sync + 'static>(own: Files, policy: &'static str) -> Router<S> {
    COMMON.iter().chain(own).fold(Router::new(), |routes, (path, text)| {
        let (path, kind) = match path.rsplit('.').next() {
            Some("html") => ("", "text/html; charset=utf-8"),
            Some("css") => (*path, "text/css; charset=utf-8"),
            _ => (*path, "text/javascript; charset=utf-8"),
        };
        let headers = [(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, policy)];
        routes.route(&format!("/{path}"), get((headers, *text)))
    })
}
