//! Who may use the app.
//!
//! A one-time token buys two secrets, and every call needs both. One is a cookie, which no script can read. Browsers
//! send a cookie to every port of a host, so another user's server on this machine could collect it. The other is a key
//! that the page keeps in the storage of its origin, which does include the port. It also stands in the URLs of pictures,
//! where a user might copy it.

use std::{collections::VecDeque, time::Duration};

use axum::http::{HeaderMap, Uri, header};
use data_encoding::BASE32_DNSSEC;
use headers::{Cookie, HeaderMapExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    BlockHash, Result,
    http::guard::{host_of, is_loopback},
    random,
};

const TOKEN_LIFETIME: Duration = Duration::from_secs(600);
const MAX_TOKENS: usize = 64;
const KEY_HEADER: &str = "x-chordfs-key";

pub struct Access {
    /// It differs between processes, so that the apps of two homes do not overwrite each other's cookie.
    cookie_name: String,
    cookie: String,
    key: String,
    tokens: Mutex<VecDeque<Token>>,
}

struct Token {
    hash: BlockHash,
    bearer: Bearer,
    made: Instant,
}

/// Who may use a token.
#[derive(Clone, Copy, PartialEq)]
pub enum Bearer {
    Anyone,
    /// A program of the user who runs the app.
    Owner,
}

/// What a token buys.
pub struct Admission<'a> {
    pub set_cookie: String,
    pub key: &'a str,
}

impl Access {
    pub fn new() -> Result<Self> {
        Ok(Self {
            cookie_name: format!("chordfs-{:.8}", secret()?),
            cookie: secret()?,
            key: secret()?,
            tokens: Mutex::default(),
        })
    }

    pub fn new_token(&self, bearer: Bearer) -> Result<String> {
        let (token, mut tokens) = (secret()?, self.tokens.lock());
        if tokens.len() == MAX_TOKENS {
            tokens.pop_front();
        }
        tokens.push_back(Token {
            hash: BlockHash::of(token.as_bytes()),
            bearer,
            made: Instant::now(),
        });
        Ok(token)
    }

    /// Uses `token` up, if `sender` may use it.
    pub fn redeem(&self, token: &str, sender: Bearer) -> Option<Admission<'_>> {
        let (hash, mut tokens) = (BlockHash::of(token.as_bytes()), self.tokens.lock());
        tokens.retain(|token| token.made.elapsed() < TOKEN_LIFETIME);
        let at = tokens.iter().position(|token| {
            token.hash == hash && [Bearer::Anyone, sender].contains(&token.bearer)
        })?;
        tokens.remove(at);
        let set_cookie =
            format!("{}={}; Path=/api/; HttpOnly; SameSite=Strict", self.cookie_name, self.cookie);
        Some(Admission { set_cookie, key: &self.key })
    }

    pub fn admits(&self, headers: &HeaderMap, uri: &Uri) -> bool {
        let in_query = || uri.query()?.split('&').find_map(|pair| pair.strip_prefix("key="));
        let key = headers.get(KEY_HEADER).and_then(|key| key.to_str().ok()).or_else(in_query);
        let cookies = headers.typed_get::<Cookie>();
        let has_cookie = cookies.is_some_and(|all| {
            all.iter().any(|(name, value)| name == self.cookie_name && is_same(value, &self.cookie))
        });
        has_cookie && key.is_some_and(|key| is_same(key, &self.key))
    }
}

/// Whether the request names this machine. A page could otherwise point its own domain at loopback.
pub fn is_for_this_machine(headers: &HeaderMap) -> bool {
    host_of(headers).is_some_and(|host| is_loopback(&host))
}

/// Whether a browser says that a page of another origin has caused the request.
pub fn is_from_another_page(headers: &HeaderMap) -> bool {
    let own = host_of(headers).map(|host| format!("http://{host}")).unwrap_or_default();
    headers.get(header::ORIGIN).is_some_and(|origin| origin != own.as_str())
        || headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
}

/// Comparing hashes takes a time that tells nothing about the secret.
fn is_same(given: &str, secret: &str) -> bool {
    BlockHash::of(given.as_bytes()) == BlockHash::of(secret.as_bytes())
}

fn secret() -> Result<String> {
    Ok(BASE32_DNSSEC.encode(&random::bytes::<20>()?))
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::simulated_test;

    use super::*;

    #[simulated_test]
    async fn a_token_works_once_for_its_bearer_and_not_for_long() {
        let access = Access::new().unwrap();
        let [launched, printed, late] = [Bearer::Owner, Bearer::Anyone, Bearer::Anyone]
            .map(|bearer| access.new_token(bearer).unwrap());
        let works = |token, sender| access.redeem(token, sender).is_some();
        assert!(
            !works(&launched, Bearer::Anyone)
                && works(&launched, Bearer::Owner)
                && !works(&launched, Bearer::Owner)
        );
        assert!(works(&printed, Bearer::Anyone) && !works(&printed, Bearer::Anyone));
        tokio::time::sleep(TOKEN_LIFETIME).await;
        assert!(!works(&late, Bearer::Owner));
    }
}
