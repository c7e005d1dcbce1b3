//! Storing content in the ring. `transaction` has the steps of a whole publish, and `upload` and
//! `draft` have its first step.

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
