//! Everything that this crate knows about peers of releases 0.1 and 0.2, which speak `/chordfs/1`.
//!
//! Their ring requests are the same as in the current protocol, but their hello states no
//! capabilities. Release 0.2 signals that it can use relays by appending one byte to each request,
//! which release 0.1 ignores. The rest of the crate sees only the resulting [`Capabilities`].

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    CallError, Caller, Capabilities, Malformed, Message, Protocol, Rejection, Translation,
};

/// The translation that is attached to every ring request. It appends the byte that signals support
/// for relays.
pub(crate) static RING_REQUESTS: Translation = Translation {
    request: |request, own| {
        let mark: &[u8] = if own.contains(Capabilities::RELAYS) { &[1] } else { &[] };
        Ok(Message::from_parts([&request.head[..], mark].concat().into(), Vec::new()))
    },
    reply: |_, reply| Ok(reply),
};

/// Decodes a ring request of `/chordfs/1` or `/chordfs/2`, and returns it with the capabilities of
/// its caller.
pub(crate) fn decode_ring_request<T: DeserializeOwned>(
    caller: Caller,
    message: &Message,
) -> Result<(T, Capabilities), Malformed> {
    if caller.protocol == Protocol::V1
        && let Ok((request, true)) = message.head()
    {
        return Ok((request, Capabilities::RELAYS));
    }
    Ok((message.head()?, caller.capabilities))
}

/// Whether `error` is how release 0.1 answers a ring request that was added after it.
pub(crate) fn is_unknown_request(error: &CallError) -> bool {
    *error == CallError::Rejected(Rejection::Malformed)
}

/// A message of the roster's sync, followed by a field that shows that its sender knows all kinds of
/// statements. Release 0.2 ignores that field. It must be offered only the kinds that it knows,
/// because it drops any other, and its roster's digest would then differ for good.
pub(crate) fn with_all_kinds(head: &impl Serialize, field: &impl Serialize) -> Message {
    Message::new(&(head, field))
}

/// Reads what [`with_all_kinds`] wrote, or the head alone if release 0.2 sent the message.
pub(crate) fn split_all_kinds<T: DeserializeOwned, F: DeserializeOwned>(
    message: &Message,
) -> Result<(T, Option<F>), Malformed> {
    match message.head() {
        Ok((head, field)) => Ok((head, Some(field))),
        Err(Malformed) => Ok((message.head()?, None)),
    }
}

/// Whether `error` is how release 0.1 or 0.2 answers a question about a member's recovery key.
pub(crate) fn cannot_move_members(error: &CallError) -> bool {
    matches!(error, CallError::Rejected(Rejection::Malformed | Rejection::Unavailable))
}
