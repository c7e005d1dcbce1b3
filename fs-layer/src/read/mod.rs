//! Reading a published tree from the ring, through a [`Tree`](crate::Tree).

pub(crate) mod diff;
pub(crate) mod file;
pub(crate) mod folder;
pub(crate) mod inventory;
mod mirror;
pub(crate) mod paced;
pub(crate) mod subset;
pub(crate) mod times;
pub(crate) mod traversal;
pub(crate) mod tree;
mod walk;
