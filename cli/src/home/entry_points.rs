//! Choosing the members whose addresses go into a link or an invite.

use chordfs_chord::{Addr, Host, PeerId, RingTag};
use chordfs_fs_layer::Link;

use super::Home;
use crate::error::Result;

/// The most members that a link or an invite names, and the most addresses that it gives for each.
const MEMBERS_NAMED: usize = 4;
const ADDRS_NAMED: usize = 2;
/// Longer links and invites get broken up in mail and chat, so spare addresses are left out to stay
/// within this length.
const MAX_WORD_LEN: usize = 350;
/// Shortening a link or an invite never cuts it to fewer members than this, which is the number of
/// copies that most rings keep.
const MIN_MEMBERS_NAMED: usize = 3;

/// The hosts through which a newcomer reaches `members`: each member itself, or its relays if it is
/// relayed. Release 0.1 can dial these hosts too.
pub fn entry_points(members: &[Host]) -> Vec<Host> {
    let mut entries: Vec<Host> = Vec::new();
    for member in members.iter().filter(|member| !member.addrs().is_empty()) {
        let own = Some(member.clone()).filter(|member| !member.is_relayed());
        for host in own.into_iter().chain(member.relays()) {
            if entries.iter().all(|entry| entry.id() != host.id()) {
                // A circuit address contains only one of the relay's addresses, so prefer the
                // relay's own entry in `members`, which has all of them.
                let listed =
                    members.iter().find(|other| other.id() == host.id() && !other.is_relayed());
                entries.push(listed.cloned().unwrap_or(host));
            }
        }
    }
    entries
}

/// The best addresses that lead to the first few of `members`, each bound to its host's peer id.
/// `word_len` returns the length that the link or invite would have with the given addresses.
pub fn addrs_to_name(members: &[Host], word_len: impl Fn(Vec<Addr>) -> usize) -> Vec<Addr> {
    let mut entries = entry_points(members);
    // Hosts with only private addresses go last, so that they do not crowd out a host that anyone
    // can dial.
    entries.sort_by_key(|host| host.addrs().iter().all(Addr::is_private));
    let named = |members: usize, each: usize| {
        let addrs_of = |host: &Host| {
            let mut addrs: Vec<_> =
                host.addrs().iter().map(|addr| addr.of_peer(host.id())).collect();
            addrs.sort_by_key(Addr::is_private);
            addrs.into_iter().take(each)
        };
        entries.iter().take(members).flat_map(addrs_of).collect::<Vec<_>>()
    };
    let choices =
        [(MEMBERS_NAMED, ADDRS_NAMED), (MIN_MEMBERS_NAMED, ADDRS_NAMED), (MEMBERS_NAMED, 1)];
    let mut choices = choices.into_iter().map(|(members, each)| named(members, each));
    let fitting = choices.find(|addrs| word_len(addrs.clone()) <= MAX_WORD_LEN);
    fitting.unwrap_or_else(|| named(MIN_MEMBERS_NAMED, 1))
}

/// Replaces the addresses in `link` with those that `addrs_to_name` chooses for `members`.
pub fn name_in_link(link: &mut Link, members: &[Host]) {
    let word_len = |addrs| Link { addrs, ..link.clone() }.to_string().len();
    link.addrs = addrs_to_name(members, word_len);
}

/// The hosts that a home knows, for bringing the links that it made earlier up to date.
pub struct LinkHosts {
    ring: Option<RingTag>,
    live: Vec<Host>,
    away: Vec<Host>,
    pub rendezvous: Vec<PeerId>,
}

impl LinkHosts {
    /// Reads the known hosts from `home`. Blocks on disk I/O.
    pub fn of(home: &Home, is_running: bool) -> Result<Self> {
        let known = home.peers()?;
        let mut live = known.hosts();
        let mut away = live.split_off(known.present.min(live.len()));
        let own = home.node_id()?.filter(|_| !known.addrs.is_empty());
        let among = if is_running { &mut live } else { &mut away };
        among.splice(..0, own.map(|node| Host::new(node, known.addrs)));
        let ring = home.membership()?;
        let roster = ring.as_ref().map(|ring| home.roster(ring)).transpose()?;
        let rendezvous = roster.unwrap_or_default().hosts_at_rendezvous();
        Ok(Self { ring: ring.map(|ring| ring.tag()), live, away, rendezvous })
    }

    /// Updates the ring and the addresses in `link`. Live hosts that the link already names stay
    /// first, so that the link changes only when it has to.
    pub fn point(&self, link: &mut Link) {
        let place_in_link = |host: &Host| {
            let leads_there = |addr: &Addr| addr.accepts(host.id()) && host.addrs().contains(addr);
            link.addrs.iter().position(leads_there).unwrap_or(usize::MAX)
        };
        let mut members = self.live.clone();
        members.sort_by_cached_key(place_in_link);
        members.extend_from_slice(&self.away);
        // A home that published while it was alone may have joined another ring since.
        link.ring = self.ring.unwrap_or(link.ring);
        if !members.is_empty() {
            name_in_link(link, &members);
        }
    }
}

#[cfg(test)]
mod tests {
    use chordfs_chord::{Charter, Identity, Membership};
    use chordfs_fs_layer::{Name, Pointer, Secret};

    use super::*;

    fn host(number: u8, addrs: &[String]) -> Host {
        let id = Identity::from_secret([number; 32]).peer_id();
        Host::new(id, addrs.iter().map(|addr| addr.parse().unwrap()).collect())
    }

    #[test]
    fn the_link_of_an_encrypted_name_in_a_dual_stack_ring_stays_short() {
        let addrs = |n| [format!("198.18.0.{n}:7440"), format!("[2001:db8::{n}]:7440")];
        let members: Vec<_> = (1..9).map(|n| host(n, &addrs(n))).collect();
        let author = Identity::from_secret([0; 32]);
        let name = Name { publisher: author.peer_id(), label: "holiday-photos".parse().unwrap() };
        let mut link = Link {
            key: Some(name.key(&Secret::of(&author))),
            pointer: Pointer::Name(name),
            file_name: "photos-2026".into(),
            is_executable: false,
            ring: Membership::generate(Charter::default()).unwrap().tag(),
            addrs: Vec::new(),
        };
        name_in_link(&mut link, &members);
        assert!(link.to_string().len() <= MAX_WORD_LEN, "{link}");
        let read: Link = link.to_string().parse().unwrap();
        assert!(read.addrs.len() >= MIN_MEMBERS_NAMED);
        assert!(read.addrs[0].accepts(members[0].id()) && !read.addrs[0].accepts(members[1].id()));
    }

    #[test]
    fn hosts_behind_nat_are_named_by_their_relay() {
        let relay = host(1, &["198.18.0.1:7440".into()]);
        let addrs =
            ["192.168.1.2:7440".into(), format!("198.18.0.1:7440/p2p/{}/p2p-circuit", relay.id())];
        assert_eq!(addrs_to_name(&[host(2, &addrs), host(3, &addrs)], |_| 0), relay.addrs());
    }
}
