//! What a node or a command can tell about a home and its ring.

pub(crate) mod conflicts;
pub(crate) mod health;
pub(crate) mod overview;
pub(crate) mod room;
pub(crate) mod status;
