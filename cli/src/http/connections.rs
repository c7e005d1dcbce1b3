//! Accepting HTTP connections, within limits on their number and their patience.

use std::{convert::Infallible, io, net::SocketAddr, time::Duration};

use axum::Router;
use chordfs_blockstore::offload;
use hyper::service::{Service, service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::sleep,
};

use super::guard::Visitor;

/// The most connections that are served at once. Further clients wait until a connection ends. The
/// limit is lower if the process may open only few files.
const MAX_CONNECTIONS: usize = 256;
/// After a peak of at least this many connections has subsided, free memory is returned to the
/// operating system.
const CROWD: usize = 16;
const MAX_HEAD_LEN: usize = 64 << 10;
/// How long a client may take to send a request's headers, and how long it may leave a response
/// unread.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const UNREAD_TIMEOUT: Duration = Duration::from_secs(120);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Where a request has come from. Every request carries this and a [`Visitor`] as extensions.
#[derive(Clone, Copy)]
pub struct ClientAddr(pub SocketAddr);

pub async fn serve(listener: &TcpListener, routes: Router) -> Infallible {
    let routes = TowerToHyperService::new(routes);
    let (mut connections, mut peak) = (JoinSet::new(), 0);
    // A share is at most an eighth of the limit on open files. Two shares allow the full
    // `MAX_CONNECTIONS` under the usual limit of 1,024 files.
    let most = 2 * chordfs_platform::process::share_of_descriptors(MAX_CONNECTIONS / 2);
    loop {
        peak = connections.len().max(peak);
        if peak >= CROWD && connections.len() <= peak / 8 {
            peak = 0;
            offload(chordfs_platform::process::release_free_memory).await;
        }
        let accepted = tokio::select! {
        biased;
        Some(_) = connections.join_next() => continue,
        accepted = listener.accept(), if connections.len() < most => accepted,
        };
        let (stream, client) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::debug!(%error, "cannot accept an HTTP connection");
                sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        if let Err(error) = tune(&stream) {
            tracing::debug!(%error, "cannot set the options of an HTTP connection");
        }
        let routes = routes.clone();
        let service = service_fn(move |mut request: hyper::Request<_>| {
            let visitor = Visitor::of(client.ip(), request.headers());
            request.extensions_mut().insert(visitor);
            request.extensions_mut().insert(ClientAddr(client));
            routes.call(request)
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIMEOUT)
            .max_buf_size(MAX_HEAD_LEN);
        let connection = http.serve_connection(TokioIo::new(stream), service);
        connections.spawn(async move {
            if let Err(error) = connection.await {
                tracing::debug!(%error, %client, "an HTTP connection broke");
            }
        });
    }
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    chordfs_platform::net::set_unread_timeout(stream, UNREAD_TIMEOUT)
}
