//! The chores that keep a home's content leased and its store intact. The running node does them,
//! and a command does them when no node runs.

pub(crate) mod adoption;
pub(crate) mod leases;
pub(crate) mod maintenance;
