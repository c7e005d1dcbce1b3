//! Keeping published sites apart from each other and from the dashboard.
//!
//! Where it can, the gateway sends a browser on to `LABEL.localhost`, or to `LABEL.DOMAIN` with the setting
//! `site-domain`. The label is a hash of the publication, so each site has an origin of its own, and works as it would on
//! any web server. Elsewhere a site runs in a sandbox.

use axum::http::{HeaderMap, header, request::Parts};

use crate::{
    BlockHash, Settings,
    http::guard::{Visitor, host_of},
};

/// Without `allow-same-origin`, a page can read only what is open to all origins. A window that it opens gets the
/// sandbox of its own response.
pub const SANDBOX: &str = "sandbox allow-scripts allow-downloads allow-forms allow-modals allow-pointer-lock allow-popups \
    allow-popups-to-escape-sandbox";
const LABEL_LEN: usize = 32;

/// Marks a response that needs no sandbox.
#[derive(Clone, Copy)]
pub struct HasOwnOrigin;

/// The host of one site's origin.
#[derive(PartialEq)]
pub struct SiteHost {
    label: String,
    /// It may have a port.
    domain: String,
}

impl SiteHost {
    /// The site's host that a request was sent to, if any.
    pub fn of(headers: &HeaderMap, settings: &Settings) -> Option<Self> {
        let host = host_of(headers)?.as_str().to_ascii_lowercase();
        let (label, domain) = host.split_once('.')?;
        let name = |domain: &str| {
            domain.split(':').next().map(|name| name.trim_end_matches('.').to_owned())
        };
        let is_for_sites = ["localhost"]
            .into_iter()
            .chain(settings.site_domain())
            .any(|own| name(own) == name(domain));
        let is_label =
            label.len() == LABEL_LEN && label.bytes().all(|byte| byte.is_ascii_hexdigit());
        (is_for_sites && is_label).then(|| Self { label: label.into(), domain: domain.into() })
    }

    /// The host at which the sender of `request` can reach the publication `site`, if there is one.
    pub fn for_site(site: BlockHash, request: &Parts, settings: &Settings) -> Option<Self> {
        let label = format!("{site:.LABEL_LEN$}");
        if let Some(present) = Self::of(&request.headers, settings) {
            return Some(Self { label, ..present });
        }
        if request.extensions.get() != Some(&Visitor::Local) {
            return Some(Self { label, domain: settings.site_domain()?.into() });
        }
        // Not every Safari finds the names under `localhost`.
        let agent = request.headers.get(header::USER_AGENT)?.to_str().ok()?;
        (agent.contains("Chrome/") || agent.contains("Firefox/")).then_some(())?;
        let port = host_of(&request.headers)?.port().map(|port| format!(":{port}"));
        Some(Self { label, domain: format!("localhost{}", port.unwrap_or_default()) })
    }

    /// The URL of `request` at this host, under the same scheme.
    pub fn url_for(&self, request: &Parts) -> String {
        let rest = request.uri.path_and_query().map_or("/", |rest| rest.as_str());
        format!("//{}.{}{rest}", self.label, self.domain)
    }
}
