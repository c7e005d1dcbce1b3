//! The old messages are spelled out as bytes here, so that a change to today's types cannot change
//! them unnoticed.

use super::*;
use crate::wire::Holding;

/// A message that encodes as exactly these bytes.
fn raw<const LEN: usize>(bytes: [u8; LEN]) -> Message
where
    [u8; LEN]: Serialize,
{
    Message::new(&bytes)
}

#[test]
fn a_put_reaches_an_old_host_with_its_longest_lease_first() {
    let leases = LeaseList(vec![Lease(9).into()]);
    let put = Message::new(&Request::Put { kinds: vec![Kind::Block, Kind::Record], leases });
    let old = to_old_peer(&put, Capabilities::RELAYS).unwrap();
    // A put of two items, and then the trailer: no lengths, and one entry with no owners.
    assert_eq!(old.head::<[u8; 11]>().unwrap(), [4, 2, 0, 9, 1, 9, 0, 1, 9, 0, 0]);
    assert!(old.head::<[u8; 12]>().is_err());
}

#[test]
fn a_read_has_a_trailer_only_if_its_reader_uses_relays() {
    let get = Message::new(&Request::Get { blocks: Vec::new(), reports_damage: true });
    let old = |own| to_old_peer(&get, own).unwrap().head::<[u8; 3]>().ok();
    assert_eq!((old(Capabilities::RELAYS), old(Capabilities::NONE)), (Some([0, 0, 0]), None));
}

#[test]
fn what_an_old_host_does_not_say_is_filled_in() {
    let leases = LeaseList(Vec::new());
    let offer =
        Message::new(&Request::Offer { keys: Vec::new(), lens: Vec::new(), leases, claim: false });
    for (reply, is_0_2) in [(raw([1, 1]), false), (raw([1, 1, 1, 1]), true)] {
        let offered: Offered = from_old_peer(&offer, reply).unwrap().head().unwrap();
        assert_eq!(offered.holdings, [Holding::Lacks]);
        assert_eq!((offered.is_intermittent, offered.can_forward), (is_0_2, is_0_2));
        assert_eq!(offered.leases_left, []);
    }
    let summarize = Message::new(&Request::Summarize { spans: Vec::new() });
    for (reply, sums) in [(raw([0, 7, 8]), vec![]), (raw([0, 7, 8, 0, 1, 5]), vec![5])] {
        let summary: Summary = from_old_peer(&summarize, reply).unwrap().head().unwrap();
        assert_eq!((summary.revision, summary.unix_seconds, summary.losses), (7, 8, 7));
        assert_eq!(summary.lease_sums, sums);
    }
}
