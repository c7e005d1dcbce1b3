//! Bounds on the connections, the memory and the bandwidth that peers can take.

pub(crate) mod backlog;
pub(crate) mod inbound;
pub(crate) mod throttle;
