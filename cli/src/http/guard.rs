//! Distinguishing requests from the node's own machine from all other requests.

use std::net::IpAddr;

use axum::http::{HeaderMap, header, uri::Authority};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Visitor {
    Local,
    Remote,
}

impl Visitor {
    /// A request is local only if both the client's address and the `Host` header are local.
    /// Without the second check, a web page could point its own domain name at loopback (DNS
    /// rebinding). A request that a proxy has forwarded is never local, even if the proxy runs on
    /// this machine.
    pub fn of(client: IpAddr, headers: &HeaderMap) -> Self {
        let is_local_host = host_of(headers).is_some_and(|host| {
            is_loopback(&host) || host.host().to_ascii_lowercase().ends_with(".localhost")
        });
        let is_passed_on = ["forwarded", "x-forwarded-for", "x-real-ip", "via"]
            .iter()
            .any(|name| headers.contains_key(*name));
        if client.to_canonical().is_loopback() && is_local_host && !is_passed_on {
            Self::Local
        } else {
            Self::Remote
        }
    }
}

pub fn host_of(headers: &HeaderMap) -> Option<Authority> {
    Authority::try_from(headers.get(header::HOST)?.as_bytes()).ok()
}

pub fn is_loopback(host: &Authority) -> bool {
    let name = host.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// Whether a browser asks for something to show as a page. Programs such as pip and Java's libraries also accept
/// HTML, but not XHTML.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let accepted = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    accepted.is_some_and(|types| {
        types.starts_with("text/html") && types.contains("application/xhtml+xml")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_the_client_and_the_name_it_used_must_be_local() {
        let visitor = |client: &str, host: &str| {
            Visitor::of(
                client.parse().unwrap(),
                &HeaderMap::from_iter([(header::HOST, host.parse().unwrap())]),
            )
        };
        for (client, host) in
            [("127.0.0.1", "localhost:80"), ("::1", "[::1]:80"), ("::ffff:127.0.0.1", "127.0.0.1")]
        {
            assert_eq!(visitor(client, host), Visitor::Local, "{client} {host}");
        }
        for (client, host) in
            [("192.0.2.1", "localhost"), ("127.0.0.1", "localhost.example.org"), ("127.0.0.1", "")]
        {
            assert_eq!(visitor(client, host), Visitor::Remote, "{client} {host}");
        }
    }
}
