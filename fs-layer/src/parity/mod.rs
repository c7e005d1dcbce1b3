//! Reed-Solomon parity, which rebuilds blocks that no host has any more.
//!
//! The blocks of a publication, manifests and root included, are cut into *stripes*. Each stripe
//! gets 32 blocks of parity, and a *map* that lists its data blocks and parity blocks. An index
//! lists the maps, and a record under the publication's id leads to the index. The maps, the index
//! and the record are small, and are kept in several copies at unrelated places on the ring. Parity
//! consists of ordinary blocks and records, so it changes no id and needs no support from hosts.
//!
//! Any member can write such a record, so a record is only a hint. Every rebuilt block is verified
//! against its hash, and other records are tried when that fails.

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
    index::{Candidates, Parity, fetch_stripes, parity_author, record_parity},
    mend::{MAPS_AT_ONCE, Prognosis},
    rebuild::{Fetcher, Rebuilder},
    stripe::Stripe,
    striper::Striper,
};
