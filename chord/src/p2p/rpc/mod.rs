//! Making calls to other hosts, and answering theirs.

pub(crate) mod client;
pub(crate) mod local_socket;
pub(crate) mod pool;
pub(crate) mod server;
