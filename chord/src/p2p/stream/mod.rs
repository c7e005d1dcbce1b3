//! What travels on one stream of calls: a hello in each direction, and then frames.

pub(crate) mod frame;
pub(crate) mod framed;
pub(crate) mod hello;
pub(crate) mod lending;
