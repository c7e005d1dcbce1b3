//! Storing content in the ring. `transaction` has the steps of a whole publish.

pub(crate) mod batcher;
pub(crate) mod confirm;
pub(crate) mod draft;
pub(crate) mod dry_run;
pub(crate) mod upload;
