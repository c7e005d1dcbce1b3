//! What all pages for visitors have in common, and the pages for errors.

use axum::{
    extract::Request,
    http::{StatusCode, header},
    middleware::Next,
    response::{Html, IntoResponse, Response},
};
use chordfs_fs_layer::Printable;

use crate::http::{content::Refusal, guard::is_navigation};

/// These pages have no script. The style is inline, because in a private ring a visitor can fetch nothing else.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; media-src 'self'; form-action 'self'";
const STYLE: &str =
    concat!(include_str!("../../../web/common/base.css"), include_str!("../../../web/visitor.css"));

/// A whole page. `title` and `body` are HTML.
pub fn document(title: &str, body: &str) -> Response {
    let page = format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width, initial-scale=1\">\
         <meta name=robots content=noindex><link rel=icon href=\"data:,\"><title>{title}</title><style>{STYLE}</style>\n\
         <main>{body}</main><footer class=note>Shared with chordfs</footer></html>\n"
    );
    ([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(page)).into_response()
}

/// `text` as HTML, for an element or for an attribute in double quotes.
pub fn escaped(text: &[u8]) -> String {
    let printable = Printable(text).to_string();
    printable.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// Turns a [`Refusal`] into a page if a browser has asked.
pub async fn errors_as_pages(request: Request, next: Next) -> Response {
    let is_browser = is_navigation(request.headers());
    let response = next.run(request).await;
    let Some(Refusal { status, message }) = response.extensions().get().filter(|_| is_browser)
    else {
        return response;
    };
    let (title, advice) = match *status {
        StatusCode::NOT_FOUND => (
            "Nothing is here",
            "Check that the address is complete, or ask the person who sent it.",
        ),
        StatusCode::FORBIDDEN => (
            "This is not open to you",
            "Ask the person who sent it for a web address that opens it.",
        ),
        StatusCode::BAD_REQUEST => (
            "This address does not work",
            "Mail and chat programs sometimes cut a long address short.",
        ),
        _ => (
            "This cannot be shown right now",
            "Try again in a few minutes. If that does not help, tell the person who sent it.",
        ),
    };
    let body = format!(
        "<h1>{title}</h1><p class=sentence>{}</p><p class=note>{advice}</p>",
        escaped(message.as_bytes())
    );
    (*status, document(title, &body)).into_response()
}
