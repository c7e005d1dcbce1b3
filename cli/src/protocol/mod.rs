//! The two protocols that this crate adds: one between a home's commands and its node, and one by
//! which members ask hosts about themselves.

pub(crate) mod control;
pub(crate) mod describe;
