//! Telling a host on a slow link from a host that has died.

pub(crate) mod flow;
pub(crate) mod idle_timer;
pub(crate) mod send_queue;
pub(crate) mod upload_window;
