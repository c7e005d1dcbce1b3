//! Finding what a gateway's URL opens.
//!
//! The gateway reads only from this node's own ring, never dials the addresses in a link, and never uses the home's keys.

use axum::http::StatusCode;
use chordfs_fs_layer::{Details, Subject, Target};
use hashlink::LruCache;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;

use crate::{
    BlockHash, Monitor, Opened, Resolver,
    client::URL_PREFIX,
    home::urls::Grant,
    http::content::{Refusal, Result},
    session::resolve::{Top, VersionCache, full_name},
};

const MAX_CONFIRMED: usize = 4096;

/// What a URL says, before the ring is asked.
pub struct Address {
    /// Its path leads to the top of what the visitor may see.
    pub target: Target,
    /// The rest of the URL.
    pub path: Vec<Vec<u8>>,
    /// What a short address has granted.
    pub grant: Option<Grant>,
}

pub struct Finder {
    node: Monitor,
    seen: VersionCache,
    /// A cache of the files whose checksums have been confirmed, because confirming a checksum
    /// requires reading the whole file.
    confirmed: Mutex<LruCache<String, Opened>>,
    confirming: Semaphore,
}

impl Address {
    pub async fn of(url: &str, node: &Monitor) -> Result<Self> {
        let decoded = |text| Vec::from_iter(percent_decode_str(text));
        let Some(rest) = url.strip_prefix(URL_PREFIX) else {
            let mut target =
                Target::parse_exact(&decoded(url.strip_prefix("/get/").unwrap_or_default()))?;
            return Ok(Self { path: std::mem::take(&mut target.path), target, grant: None });
        };
        let (code, inside) = rest.split_once('/').unwrap_or((rest, ""));
        let gone = || {
            let why = "This address has expired, was revoked, or is incomplete. Ask its sender for a new one.";
            Refusal::new(StatusCode::NOT_FOUND, why)
        };
        let code = code.parse().map_err(|_| gone())?;
        let unreadable = |_| {
            Refusal::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "The node cannot read its list of addresses.",
            )
        };
        let grant = node
            .home()
            .run(move |home| home.grant(code))
            .await
            .map_err(unreadable)?
            .ok_or_else(gone)?;
        // The parser of targets checks the path, and needs some name before it.
        let path = Target::parse_exact(&[b"name/", &decoded(inside)[..]].concat())?.path;
        Ok(Self { target: grant.target(), path, grant: Some(grant) })
    }

    /// Identifies the site, which all versions of a name are together.
    pub fn site(&self) -> BlockHash {
        let text = match (&self.grant, &self.target.subject) {
            (Some(grant), _) => format!("address {}", grant.code),
            (None, Subject::Id(id) | Subject::Hex(id)) => format!("id {id}"),
            (None, Subject::Checksum(sum)) => sum.to_string(),
            (None, Subject::Name { publisher, label, .. }) => {
                format!(
                    "name {}:{}",
                    publisher.map(|id| id.to_string()).unwrap_or_default(),
                    label.as_str()
                )
            }
        };
        BlockHash::of(text.as_bytes())
    }

    /// What the entry at the end of the URL is called, if that is known.
    pub fn file_name(&self) -> Option<&[u8]> {
        self.path.last().map(Vec::as_slice).or(self.target.file_name())
    }
}

impl Finder {
    pub fn new(node: &Monitor) -> Self {
        Self {
            node: node.clone(),
            seen: VersionCache::default(),
            confirmed: Mutex::new(LruCache::new(MAX_CONFIRMED)),
            confirming: Semaphore::new(2),
        }
    }

    async fn resolver(&self) -> Result<Resolver> {
        Ok(Resolver::for_visitors(&self.node.files().await?, self.node.home(), &self.seen))
    }

    /// Opens the top of what the visitor may see. No symlink leads above it.
    pub async fn top(&self, Address { target, .. }: &Address) -> Result<Opened> {
        let (resolver, key) = (self.resolver().await?, format!("{:?}", target.subject.checksums()));
        let known = || self.confirmed.lock().get(&key).cloned();
        if let Top::Published(top) = resolver.top(target).await? {
            return Ok(top.follow(&target.path).await?);
        }
        let _turn = if known().is_none() { self.confirming.acquire().await.ok() } else { None };
        if let Some(node) = known() {
            return Ok(node);
        }
        let node = resolver.by_checksum(target).await?;
        self.confirmed.lock().insert(key.clone(), node.clone());
        Ok(node)
    }

    /// The number and the details of the version that [`top`](Self::top) has just opened, if it has opened a name.
    pub async fn version(
        &self,
        Address { target, .. }: &Address,
    ) -> Option<(u64, Option<Details>)> {
        let Subject::Name { publisher, label, version } = &target.subject else { return None };
        let name = full_name(self.node.home(), *publisher, label).await.ok()?;
        let resolver = self.resolver().await.ok()?;
        let found = match version {
            Some(_) => resolver.version(&name, *version).await.ok()?,
            None => resolver.seen(&name).await?,
        };
        Some((found.number(), found.details(target.link.as_ref().and_then(|link| link.key))))
    }
}
