//! Any stream of bytes in both directions.

use futures::{AsyncRead, AsyncWrite};

/// A libp2p stream, a stream on the local socket, or a socket under TLS.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}
