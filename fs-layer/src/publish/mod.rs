//! Stores content in the ring. `transaction` runs the steps of a whole publish. `upload` and
//! `draft` store the blocks, and `commit` makes them a publication.

mod batcher;
pub(crate) mod commit;
mod confirm;
pub(crate) mod draft;
pub(crate) mod dry_run;
mod empty;
pub(crate) mod registry;
pub(crate) mod transaction;
pub(crate) mod upload;
