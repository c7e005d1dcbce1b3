//! Short web addresses, each of which opens one publication to someone who has no chordfs.

use std::{
    cmp::Reverse,
    net::{IpAddr, SocketAddr},
    slice,
    time::Duration,
};

use chordfs_chord::Addr;
use chordfs_fs_layer::{FullLink, Link, Pointer, Printable, Root, Target};
use serde::Serialize;

use super::{Client, Reference};
use crate::{
    clock::unix_time,
    error::{Error, Result},
    home::{
        Home, Settings,
        urls::{Code, Grant},
    },
    text::invalid,
};

/// The part of a short address that comes before its code.
pub(crate) const URL_PREFIX: &str = "/s/";

/// A short web address, which the gateway of the home's node answers.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ShortUrl {
    /// The whole address. It has only its path while the `http` setting is off.
    pub url: String,
    /// From where the address can be reached.
    pub audience: Audience,
    /// What the content is called, safe to print.
    pub title: String,
    /// The name that it opens, as `PUBLISHER:LABEL`, or else the id.
    pub subject: String,
    /// The one version of the name that it opens. Without one, it opens the newest.
    pub version: Option<u64>,
    /// When it stops working, in Unix seconds.
    pub expires: Option<u64>,
}

/// From where an address can be reached, judging by the address alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Audience {
    /// It leads nowhere.
    Nobody,
    /// Only this machine.
    Machine,
    /// Only this machine's own network.
    Network,
    /// The internet, unless a firewall is in the way.
    Internet,
}

impl Audience {
    /// The widest audience of any of `addrs`.
    pub fn of(addrs: &[Addr]) -> Self {
        let of_one = |addr: &Addr| match addr {
            _ if addr.is_loopback() => Self::Machine,
            _ if addr.is_private() => Self::Network,
            _ => Self::Internet,
        };
        addrs.iter().map(of_one).max().unwrap_or(Self::Nobody)
    }
}

impl Client {
    /// Makes a short web address that opens `target` and nothing else, even if it is encrypted or the ring is private.
    /// The address of a name follows its new versions. It works while the home's node runs, and for no longer than
    /// `lasts`.
    ///
    /// # Errors
    /// [`Error::NoGateway`] if the `http` setting is off, and a kind of `NotFound` if the home's own ring lacks the
    /// content.
    pub async fn url(&self, target: &Target, lasts: Option<Duration>) -> Result<ShortUrl> {
        crate::protocol::control::check_node_is_current(&self.home).await?;
        super::check_is_in_ring(target)?;
        if lasts.is_some_and(|time| time.as_secs() == 0) {
            return Err(invalid("an address lasts at least a second"));
        }
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NotMember)?.tag();
        let base = self.home.run(base_url).await?;
        if base.1 == Audience::Nobody {
            return Err(Error::NoGateway);
        }
        let Reference { pointer, version } = self.reference(target).await?;
        if target.link.as_ref().is_some_and(|link| link.ring != ring) {
            return Err(invalid(
                "that link leads into another ring, and a node's gateway serves only its own",
            ));
        }
        let reader = self.reader(target).await?;
        reader.follow_tree(target).await?;
        let linked = target.link.as_ref();
        // A name that is encrypted later must not become readable through an address of its plain days.
        let key = match (&pointer, linked.and_then(|link| link.key)) {
            (Pointer::Name(name), _) if !reader.version(name, version).await?.is_encrypted() => {
                None
            }
            (_, Some(key)) => Some(key),
            (Pointer::Name(name), None) => reader.own_key(name).await?,
            (Pointer::Id(id), None) => reader.own_root_key(Root::plain(*id)).await,
        };
        drop(reader);
        let own = self.home.run(Home::publications).await?;
        let own = own
            .into_iter()
            .rfind(|own| own.link.pointer == pointer || Pointer::Id(own.id) == pointer);
        let described = linked.or(own.as_ref().map(|own| &own.link));
        let link = Link {
            key,
            file_name: described.map(|link| link.file_name.clone()).unwrap_or_default(),
            is_executable: described.is_some_and(|link| link.is_executable),
            ring,
            addrs: Vec::new(),
            pointer,
        };
        let now = unix_time();
        let grant = Grant {
            code: Code::generate()?,
            link: FullLink::new(link, target.times.or(own.and_then(|own| own.times))),
            version,
            path: target.path.clone(),
            made: now.as_secs(),
            expires: lasts.map(|time| now.saturating_add(time).as_secs().saturating_add(1)),
        };
        let url = describe(&grant, &base);
        self.home.run(move |home| home.save_grant(&grant)).await?;
        Ok(url)
    }

    /// The short addresses that have neither expired nor been revoked, oldest first.
    pub async fn urls(&self) -> Result<Vec<ShortUrl>> {
        let list = |home: &Home| {
            let base = base_url(home)?;
            Ok(home.grants()?.iter().map(|grant| describe(grant, &base)).collect())
        };
        self.home.run(list).await
    }

    /// Ends the short address `url`. A download that has begun goes on.
    ///
    /// # Errors
    /// [`Error::NoSuchUrl`] if the home has no such address, or no longer.
    pub async fn revoke_url(&self, url: &str) -> Result<()> {
        let code = url.split_once(URL_PREFIX).map_or(url, |(_, rest)| rest).trim();
        let code: Code = code.split(['/', '?', '#']).next().unwrap_or(code).parse()?;
        self.revoke(move |grant| grant.code == code).await.map(drop)
    }

    /// Ends every short address of `target` and of its parts, and returns how many those were.
    ///
    /// # Errors
    /// [`Error::NoSuchUrl`] if there is none.
    pub async fn revoke_urls_of(&self, target: &Target) -> Result<usize> {
        let (Reference { pointer, version }, path) =
            (self.reference(target).await?, target.path.clone());
        let is_meant = move |grant: &Grant| {
            grant.link.link.pointer == pointer
                && (version.is_none() || version == grant.version)
                && grant.path.starts_with(&path)
        };
        self.revoke(is_meant).await
    }

    async fn revoke(&self, is_meant: impl Fn(&Grant) -> bool + Send + 'static) -> Result<usize> {
        match self.home.run(|home| home.revoke_grants(is_meant)).await? {
            0 => Err(Error::NoSuchUrl),
            count => Ok(count),
        }
    }
}

fn describe(grant: &Grant, (base, audience): &(String, Audience)) -> ShortUrl {
    let target = grant.target();
    ShortUrl {
        url: format!("{base}{URL_PREFIX}{}", grant.code),
        audience: *audience,
        title: Printable::path(&target.default_path()).to_string(),
        subject: match &grant.link.link.pointer {
            Pointer::Id(id) => id.to_string(),
            Pointer::Name(name) => name.to_string(),
        },
        version: grant.version,
        expires: grant.expires,
    }
}

/// Where visitors reach the home's gateway.
fn base_url(home: &Home) -> Result<(String, Audience)> {
    let settings = home.settings(&Settings::default())?;
    let Some(http) = settings.http() else { return Ok((String::new(), Audience::Nobody)) };
    if let Some(url) = settings.web_address() {
        return Ok((url.into(), Audience::Internet));
    }
    let mut addr = http.clone();
    if http.is_wildcard() {
        // Only the machine's own addresses count, because a router forwards the peers' port and not this one.
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let ips = interfaces.iter().filter(|own| !own.is_link_local()).map(if_addrs::Interface::ip);
        let fits = |ip: &IpAddr| ip.is_ipv4() || http.is_ipv6();
        let addrs = ips.filter(fits).map(|ip| Addr::from(SocketAddr::new(ip, http.port())));
        let best = addrs.min_by_key(|addr| Reverse(Audience::of(slice::from_ref(addr))));
        addr = best.unwrap_or_else(|| http.as_seen_locally());
    }
    Ok((format!("http://{addr}"), Audience::of(&[addr])))
}
