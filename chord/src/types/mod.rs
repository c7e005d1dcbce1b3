//! The values that every other part of the crate passes around: ids, keys, addresses and invites.
//! Nothing here talks to a peer.

pub(crate) mod addr;
pub(crate) mod config;
pub(crate) mod encode;
pub(crate) mod host;
pub(crate) mod id;
pub(crate) mod member_id;
pub(crate) mod membership;
pub(crate) mod peer;
pub mod word;
