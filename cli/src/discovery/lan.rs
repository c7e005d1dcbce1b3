//! Announcing a ring's hosts on the LAN, and searching for them, by mDNS.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use chordfs_blockstore::BlockHash;
use chordfs_chord::{Addr, RingTag, encode};
use data_encoding::HEXLOWER;
use futures::{Stream, StreamExt, stream};
use mdns_sd::{IfKind, ServiceDaemon, ServiceEvent, ServiceInfo};
use tokio::time::sleep;

use crate::random;

const SERVICE: &str = "_chordfs._udp.local.";
/// Hosts on a LAN answer within a second, and the question is repeated after one and after three.
const SEARCH_FOR: Duration = Duration::from_millis(3500);
const MAX_FOUND: usize = 32;
/// The daemon keeps whatever the LAN sends, so it is replaced once it has this many records.
const MAX_RECORDS: i64 = 4096;
const SALT_LEN: usize = 6;

/// An mDNS daemon that sends only from some addresses, and ends when it is dropped.
struct Daemon(ServiceDaemon);

/// One host's announcement, which lasts until it is dropped.
pub struct Announcement(Daemon);

impl Daemon {
    fn on(ips: &[IpAddr]) -> Option<Self> {
        let start = || {
            let daemon = Self(ServiceDaemon::new()?);
            daemon.0.disable_interface(IfKind::All)?;
            daemon.0.enable_interface(Vec::from_iter(ips.iter().copied().map(IfKind::Addr)))?;
            mdns_sd::Result::Ok(daemon)
        };
        (!ips.is_empty())
            .then(start)?
            .inspect_err(|error| tracing::debug!(%error, "cannot use mDNS"))
            .ok()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Err(error) = self.0.shutdown() {
            tracing::debug!(%error, "cannot stop mDNS");
        }
    }
}

/// A name that only someone who has the tag can recognize, and that differs with each `salt`.
fn instance_name(ring: RingTag, salt: &[u8]) -> String {
    let hash = BlockHash::of(&encode(&("chordfs lan v1", salt, ring)));
    HEXLOWER.encode(&[salt, &hash.as_bytes()[..8]].concat())
}

fn is_of(ring: RingTag, full_name: &str) -> bool {
    let instance = full_name.split('.').next().unwrap_or_default();
    let salt = HEXLOWER.decode(instance.as_bytes().get(..2 * SALT_LEN).unwrap_or_default());
    salt.is_ok_and(|salt| instance_name(ring, &salt) == instance)
}

/// The addresses on which others on a LAN reach a listener at one of `listening`. Loopback is not among them.
pub fn sockets_of(listening: &[Addr]) -> Vec<SocketAddr> {
    // A listener on loopback alone has no need to look at the interfaces.
    if listening.iter().all(Addr::is_loopback) {
        return Vec::new();
    }
    let port_at = |ip: IpAddr| {
        let covers = |addr: &&Addr| {
            addr.ip().is_some_and(|own| {
                own == ip || (own.is_unspecified() && own.is_ipv4() == ip.is_ipv4())
            })
        };
        Some(SocketAddr::new(ip, listening.iter().find(covers)?.port()))
    };
    own_ips().into_iter().filter_map(port_at).collect()
}

/// This machine's addresses on its networks.
pub fn own_ips() -> Vec<IpAddr> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    interfaces
        .filter(|own| own.is_oper_up() && !own.is_loopback() && !own.is_link_local())
        .map(|own| own.ip())
        .collect()
}

impl Announcement {
    /// Announces a host of `ring` at those of `sockets` that have the port of the first.
    pub fn start(ring: RingTag, sockets: &[SocketAddr]) -> Option<Self> {
        let port = sockets.first()?.port();
        let ips = Vec::from_iter(
            sockets.iter().filter(|socket| socket.port() == port).map(SocketAddr::ip),
        );
        let name = instance_name(ring, &random::bytes::<SALT_LEN>().ok()?);
        let mut service =
            ServiceInfo::new(SERVICE, &name, &format!("{name}.local."), &ips[..], port, None)
                .ok()?;
        // The name is random, so no other machine has it.
        service.set_requires_probe(false);
        let daemon = Daemon::on(&ips)?;
        daemon.0.register(service).ok()?;
        Some(Self(daemon))
    }

    pub async fn is_flooded(&self) -> bool {
        let Ok(asked) = self.0.0.get_metrics() else { return true };
        let counts = asked.recv_async().await.unwrap_or_default();
        counts
            .iter()
            .filter(|(name, _)| name.starts_with("cached-"))
            .map(|(_, count)| count)
            .sum::<i64>()
            > MAX_RECORDS
    }
}

/// The addresses at which hosts of `ring` answer on the networks of `ips`, as they arrive for a few seconds.
pub fn search(ring: RingTag, ips: &[IpAddr]) -> impl Stream<Item = Addr> + use<> {
    let daemon = Daemon::on(ips);
    let events = daemon.as_ref().and_then(|daemon| daemon.0.browse(SERVICE).ok());
    let mut seen = Vec::new();
    let addrs_in =
        move |event| {
            let _running = &daemon;
            let mut found = Vec::new();
            if let ServiceEvent::ServiceResolved(service) = event
                && is_of(ring, &service.fullname)
            {
                let addrs = service
                    .addresses
                    .iter()
                    .map(|ip| Addr::from(SocketAddr::new(ip.to_ip_addr(), service.port)));
                found.extend(addrs.filter(|addr| {
                    !addr.is_loopback() && !addr.is_wildcard() && !seen.contains(addr)
                }));
                seen.extend(found.iter().cloned());
            }
            stream::iter(found)
        };
    stream::iter(events)
        .flat_map(|events| events.into_stream())
        .flat_map(addrs_in)
        .take(MAX_FOUND)
        .take_until(sleep(SEARCH_FOR))
}

#[cfg(test)]
mod tests {
    use chordfs_chord::{Charter, Membership};

    use super::*;

    #[test]
    fn a_name_changes_with_its_salt_and_is_recognized_only_with_the_tag() {
        let [own, other] =
            [(); 2].map(|()| Membership::generate(Charter::default()).unwrap().tag());
        let [first, second] = [1, 2].map(|salt| instance_name(own, &[salt; SALT_LEN]));
        assert_ne!(first[2 * SALT_LEN..], second[2 * SALT_LEN..]);
        assert!(is_of(own, &format!("{first}.{SERVICE}")) && !is_of(other, &first));
        assert!(["", "é", "ééééééé", "printer"].iter().all(|name| !is_of(own, name)));
    }

    #[test]
    fn a_node_on_loopback_is_on_no_lan() {
        assert_eq!(
            sockets_of(&["127.0.0.1:7440".parse().unwrap(), "[::1]:7440".parse().unwrap()]),
            []
        );
    }
}
