//! A transport that wraps another transport, and lets a test intercept its calls.

use std::{
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use chordfs_chord::{
    Addr, CallError, Caller, Handler, Host, Message, PeerId, Rejection, Service, Transport,
};
use futures::future::BoxFuture;
use parking_lot::Mutex;

/// Passes a request on to the wrapped transport or handler.
pub type Next<'a, E> = Box<dyn FnOnce(Message) -> Reply<'a, E> + Send + 'a>;
/// A reply that is on its way.
pub type Reply<'a, E> = BoxFuture<'a, Result<Message, E>>;

/// What a test does to the calls of one process. By default it changes nothing.
pub trait Interceptor: Send + Sync + 'static {
    /// Intercepts a call that this process makes.
    fn outgoing<'a>(
        &'a self,
        _to: &'a Host,
        _service: Service,
        request: Message,
        next: Next<'a, CallError>,
    ) -> Reply<'a, CallError> {
        next(request)
    }

    /// Intercepts a call that this process answers.
    fn incoming<'a>(
        &'a self,
        _caller: Caller,
        _service: Service,
        request: Message,
        next: Next<'a, Rejection>,
    ) -> Reply<'a, Rejection> {
        next(request)
    }
}

/// A transport whose calls go through an [`Interceptor`].
pub struct Intercepted<I> {
    inner: Arc<dyn Transport>,
    /// The interceptor that sees every call.
    pub interceptor: Arc<I>,
    /// A transport holds its handlers only weakly, so the wrapped ones are kept here.
    handlers: Mutex<Vec<Arc<dyn Handler>>>,
}

struct InterceptedHandler<I> {
    inner: Weak<dyn Handler>,
    service: Service,
    interceptor: Arc<I>,
}

impl<I: Interceptor> Intercepted<I> {
    /// Wraps `inner`.
    pub fn new(inner: Arc<dyn Transport>, interceptor: I) -> Arc<Self> {
        Arc::new(Self { inner, interceptor: Arc::new(interceptor), handlers: Mutex::default() })
    }
}

impl<I: Interceptor> Handler for InterceptedHandler<I> {
    fn handle(&self, caller: Caller, request: Message) -> Reply<'_, Rejection> {
        let next: Next<'_, _> = Box::new(move |request| {
            Box::pin(async move {
                self.inner.upgrade().ok_or(Rejection::Unavailable)?.handle(caller, request).await
            })
        });
        self.interceptor.incoming(caller, self.service, request, next)
    }
}

impl<I: Interceptor> Transport for Intercepted<I> {
    fn local(&self) -> Host {
        self.inner.local()
    }

    fn call<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        patience: Duration,
    ) -> Reply<'a, CallError> {
        let next = Box::new(move |request| self.inner.call(to, service, request, patience));
        self.interceptor.outgoing(to, service, request, next)
    }

    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>> {
        self.inner.discover(addr)
    }

    fn serve(&self, service: Service, inner: Weak<dyn Handler>) {
        let handler: Arc<dyn Handler> =
            Arc::new(InterceptedHandler { inner, service, interceptor: self.interceptor.clone() });
        self.inner.serve(service, Arc::downgrade(&handler));
        self.handlers.lock().push(handler);
    }

    fn meet<'a>(
        &'a self,
        peer: PeerId,
        addrs: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<(), CallError>> {
        self.inner.meet(peer, addrs)
    }

    fn uses_relays(&self) -> bool {
        self.inner.uses_relays()
    }

    fn is_relayed(&self, peer: PeerId) -> bool {
        self.inner.is_relayed(peer)
    }

    fn is_connected(&self, peer: PeerId) -> bool {
        self.inner.is_connected(peer)
    }

    fn silent_for(&self, peer: PeerId) -> Option<Duration> {
        self.inner.silent_for(peer)
    }

    fn reception(&self, peer: PeerId) -> Option<chordfs_chord::Reception> {
        self.inner.reception(peer)
    }

    fn is_expelled(&self, peer: PeerId) -> bool {
        self.inner.is_expelled(peer)
    }
}
