//! Everything that this crate knows about peers of releases 0.1 and 0.2, which speak `/chordfs/1`.
//!
//! That protocol does not say which release a peer runs. Release 0.1 ignores whatever follows a
//! message, so release 0.2 put its new fields there, in a *trailer*. This module tells the two
//! apart by the trailer, and rewrites their messages to and from those of [`wire`](crate::wire).
//!
//! Each current reply starts with the fields of the old reply, so an old caller can read it without
//! translation.

#[cfg(test)]
mod tests;

use chordfs_chord::{Caller, Capabilities, Malformed, Message, Protocol, RingId, Translation};
use serde::{Deserialize, Serialize};

use crate::{
    BlockHash, Lease,
    item::{Key, Kind},
    lease::Leases,
    span::Fingerprint,
    wire::{LeaseList, Offered, Request, Summary},
};

/// The translation that is attached to storage requests, in case the peer speaks `/chordfs/1`.
pub(crate) static STORAGE_REQUESTS: Translation =
    Translation { request: to_old_peer, reply: from_old_peer };

/// The first variants of the old request enum. Its later variants are the same as in `Request`.
#[derive(Serialize, Deserialize)]
enum OldRequest {
    Get { blocks: Vec<(BlockHash, bool)> },
    GetCached { hash: BlockHash },
    Records { topic: RingId },
    Offer { items: Vec<(Key, Lease)>, claim: bool },
    Put { items: Vec<(Kind, Lease)> },
}

/// The summary of release 0.1: the fingerprints, the revision and the time.
type OldSummary = (Vec<Fingerprint>, u64, u64);

/// The trailer of a read. It is an empty list, and says that the reader can use relays.
const READ_TRAILER: &[usize] = &[];

/// Decodes a request of `/chordfs/1` or `/chordfs/2`, and returns it with the capabilities of its
/// caller.
pub(crate) fn decode_request(
    caller: Caller,
    message: &Message,
) -> Result<(Request, Capabilities), Malformed> {
    if caller.protocol != Protocol::V1 {
        return Ok((message.head()?, caller.capabilities));
    }
    // The trailer has the lengths of the items, and after an offer or a put also their owners'
    // leases.
    let (old, lens, owned) = match message.head() {
        Ok((old, lens, owned)) => (old, Some(lens), owned),
        Err(Malformed) => match (message.head(), message.head()) {
            (Ok((old, lens)), _) => (old, Some(lens), Vec::new()),
            (_, Ok(old)) => (old, None, Vec::new()),
            _ => return decode_unchanged(message),
        },
    };
    let has_trailer = lens.is_some();
    let request = match old {
        OldRequest::Get { blocks } => Request::Get { blocks, reports_damage: has_trailer },
        OldRequest::GetCached { hash } => Request::GetCached { hash },
        OldRequest::Records { topic } => Request::Records { topic },
        OldRequest::Offer { items, claim } => {
            let (keys, leases) = split_leases(items, owned);
            Request::Offer { keys, lens: lens.unwrap_or_default(), leases, claim }
        }
        OldRequest::Put { items } => {
            let (kinds, leases) = split_leases(items, owned);
            Request::Put { kinds, leases }
        }
    };
    Ok((request, if has_trailer { Capabilities::RELAYS } else { Capabilities::NONE }))
}

/// Decodes a request that is not an [`OldRequest`], and so has the same form in both protocols.
fn decode_unchanged(message: &Message) -> Result<(Request, Capabilities), Malformed> {
    match message.head()? {
        Request::Get { .. } | Request::Offer { .. } | Request::Put { .. } => Err(Malformed),
        unchanged => Ok((unchanged, Capabilities::NONE)),
    }
}

/// Separates items from their leases. Release 0.1 gives each item one lease, which has no owner. If
/// a trailer supplied `owned` leases, they are used instead.
fn split_leases<T>(items: Vec<(T, Lease)>, owned: Vec<Leases>) -> (Vec<T>, LeaseList) {
    let (items, unowned) =
        items.into_iter().map(|(item, lease)| (item, Leases::from(lease))).unzip();
    (items, LeaseList(if owned.is_empty() { unowned } else { owned }))
}

/// Pairs each item with its longest lease, because release 0.1 does not know about owners.
fn with_longest<T>(items: Vec<T>, leases: &LeaseList) -> Result<Vec<(T, Lease)>, Malformed> {
    let each = LeaseList(leases.0.clone()).zip(items)?;
    Ok(each.into_iter().map(|(item, leases)| (item, leases.longest())).collect())
}

fn to_old_peer(message: &Message, own: Capabilities) -> Result<Message, Malformed> {
    let read = |old: OldRequest| match own.contains(Capabilities::RELAYS) {
        true => Message::new(&(old, READ_TRAILER)),
        false => Message::new(&old),
    };
    Ok(match message.head()? {
        Request::Get { blocks, .. } => read(OldRequest::Get { blocks }),
        Request::Records { topic } => read(OldRequest::Records { topic }),
        Request::Offer { keys, lens, leases, claim } => Message::new(&(
            OldRequest::Offer { items: with_longest(keys, &leases)?, claim },
            lens,
            leases,
        )),
        Request::Put { kinds, leases } => {
            let old = OldRequest::Put { items: with_longest(kinds, &leases)? };
            Message::with_payloads(&(old, Vec::<usize>::new(), leases), message.payloads.clone())
        }
        _ => message.clone(),
    })
}

/// Fills in the fields that the `reply` of an old host lacks.
fn from_old_peer(request: &Message, reply: Message) -> Result<Message, Malformed> {
    Ok(match request.head()? {
        Request::Offer { .. } if reply.head::<Offered>().is_err() => {
            let (holdings, is_intermittent, can_forward) =
                reply.head().or_else(|_| reply.head().map(|holdings| (holdings, false, false)))?;
            Message::new(&Offered {
                holdings,
                is_intermittent,
                can_forward,
                leases_left: Vec::new(),
            })
        }
        Request::Summarize { .. } if reply.head::<Summary>().is_err() => {
            let ((fingerprints, revision, unix_seconds), is_intermittent, lease_sums): (
                OldSummary,
                _,
                _,
            ) = reply.head().or_else(|_| reply.head().map(|old| (old, false, Vec::new())))?;
            // An old host does not count its losses. Its revision serves instead, because that also
            // changes with every loss.
            let losses = revision;
            Message::new(&Summary {
                fingerprints,
                revision,
                unix_seconds,
                is_intermittent,
                lease_sums,
                losses,
            })
        }
        _ => reply,
    })
}
