//! Stores content in the ring. `transaction` runs the steps of a whole publish. `upload` and
//! `draft` implement the first step, which stores the blocks.

mod batcher;
mod confirm;
pub(crate) mod draft;
mod dry_run;
mod empty;
pub mod publication;
pub(crate) mod registry;
pub(crate) mod sign;
pub(crate) mod transaction;
pub(crate) mod upload;
