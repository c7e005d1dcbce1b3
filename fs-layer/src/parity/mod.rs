//! Reed-Solomon parity, which rebuilds blocks that no host has any more.
//!
//! The blocks of a publication, manifests and root included, are cut into *stripes*. Each stripe
//! gets 32 blocks of parity, and a *map* that lists both. An index lists the maps, and a record under
//! the publication's id leads to the index. Those three are small, and are kept in several copies
//! at unrelated places. All of it is ordinary blocks and records, so ids and hosts are none the wiser.
//!
//! Any member can write such a record. It is only a hint: what is rebuilt is verified by its hash,
//! and other records are tried when that fails.

mod copies;
mod index;
mod mend;
mod rebuild;
mod recent;
mod stripe;
mod striper;
#[cfg(test)]
mod tests;

pub use self::mend::ParityHealth;
pub(crate) use self::{
    copies::COPIES,
    index::{Candidates, Parity, fetch_stripes, record_parity},
    mend::{MAPS_AT_ONCE, Prognosis},
    rebuild::{Fetcher, Rebuilder},
    stripe::Stripe,
    striper::Striper,
};
