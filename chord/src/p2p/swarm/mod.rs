//! The libp2p swarm, which owns the listeners and hands each new stream to the code that serves it.

pub(crate) mod behaviour;
pub(crate) mod driver;
pub(crate) mod handoff;
