//! The ways to refer to content: links, names, and the text that a user types or pastes.

pub(crate) mod checksum_line;
pub(crate) mod link;
pub(crate) mod name;
pub(crate) mod target;
