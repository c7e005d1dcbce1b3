//! Connections: listening, dialling, the TLS handshake, and multiplexing streams with yamux.

pub(crate) mod command;
pub(crate) mod connection;
pub(crate) mod dial;
pub(crate) mod listen;
pub(crate) mod local;
pub(crate) mod muxer;
pub(crate) mod negotiation;
pub(crate) mod ports;
mod socket;
pub(crate) mod tcp;
pub(crate) mod tls;
pub(crate) mod upgrade;
