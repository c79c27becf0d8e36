//! Accepting connections, and closing those that are slow or silent.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::Web;
use super::middleware::Middleware;
use crate::app::App;
use crate::base::config::RateLimits;
use crate::base::error::Result;
use crate::base::net::network_of;
use crate::http::slots::Slots;

/// For a TLS handshake, and then again for the first request's head.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the 60 seconds for which proxies keep an idle connection, so that they close first.
const IDLE_TIMEOUT: Duration = Duration::from_secs(70);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD: usize = 64 << 10;
/// Connections allowed on top of the caps on sockets, for backends and browsers.
const MAX_HTTP: usize = 10_000;
const MAX_HTTP_PER_NETWORK: usize = 1000;

pub struct HttpServer {
    web: Arc<Web>,
    middleware: Middleware,
    tls: Option<TlsAcceptor>,
}

impl HttpServer {
    pub fn new(app: Arc<App>, tls: Option<TlsAcceptor>) -> Result<Arc<Self>> {
        let web = Arc::new(Web::new(app)?);
        Ok(Arc::new(Self { middleware: Middleware::new(Arc::clone(&web))?, web, tls }))
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener, stop: impl Future<Output = ()>) {
        tokio::select! {
            () = stop => {}
            () = self.accept_boxed(listener) => {}
        }
        self.web.stopping.cancel();
        self.web.open.close();
        if timeout(SHUTDOWN_TIMEOUT, self.web.open.wait()).await.is_err() {
            tracing::warn!("stopping with requests still in flight");
        }
    }

    /// A future is compiled in the crate that polls it. Boxed, it gets this one's optimisation.
    fn accept_boxed(self: &Arc<Self>, listener: TcpListener) -> BoxFuture<'_, ()> {
        Box::pin(self.accept(listener))
    }

    async fn accept(self: &Arc<Self>, listener: TcpListener) {
        let config = &self.web.app.config;
        let limits = &config.rate_limits;
        let slots = connection_slots(limits);
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok((stream, peer)) => (stream, peer.ip().to_canonical()),
                Err(error) => {
                    tracing::warn!(
                        %error,
                        "could not accept a connection; if files ran out, raise the open-file limit"
                    );
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let is_counted =
                !config.trusted_proxies.contains(peer) && !limits.exempt.contains(peer);
            let Ok(slot) = slots.take(is_counted.then(|| network_of(peer))) else { continue };
            let middleware = Arc::clone(self);
            self.web.open.spawn(async move {
                middleware.handshake(stream, peer).await;
                drop(slot);
            });
        }
    }

    async fn handshake(self: Arc<Self>, stream: TcpStream, peer: IpAddr) {
        // Failing costs only latency.
        let _ = stream.set_nodelay(true);
        let Some(tls) = self.tls.clone() else {
            return Box::pin(self.serve_connection(stream, peer)).await;
        };
        Box::pin(async {
            if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
                self.serve_connection(stream, peer).await;
            }
        })
        .await;
    }

    async fn serve_connection(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: IpAddr,
    ) {
        let requests = AtomicU64::new(0);
        let service = service_fn(|request| {
            requests.fetch_add(1, Relaxed);
            self.middleware.handle(peer, request).map(Ok::<_, Infallible>)
        });
        // `half_close` lets a handler finish though its caller has hung up, so none stops midway.
        let mut builder = http1::Builder::new();
        builder.half_close(true).max_buf_size(MAX_HEAD).header_read_timeout(None).writev(false);
        let mut connection =
            pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
        let mut stalled = pin!(stalled(&requests));
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = &mut stalled => return,
            () = self.web.stopping.cancelled() => connection.as_mut().graceful_shutdown(),
        }
        // A connection that has asked nothing has nothing in flight.
        let limit =
            if requests.load(Relaxed) == 0 { Duration::from_millis(200) } else { SHUTDOWN_TIMEOUT };
        let _ = timeout(limit, connection).await;
    }
}

fn connection_slots(limits: &RateLimits) -> Slots {
    Slots::new(limits.sockets + MAX_HTTP, limits.sockets_per_address + MAX_HTTP_PER_NETWORK)
}

/// Ends when no request has begun for too long.
/// One timer a connection costs less than one a request.
async fn stalled(requests: &AtomicU64) {
    let (mut seen, mut quiet) = (0, Duration::ZERO);
    while quiet < if seen == 0 { HANDSHAKE_TIMEOUT } else { IDLE_TIMEOUT } {
        sleep(HANDSHAKE_TIMEOUT).await;
        let begun = requests.load(Relaxed);
        quiet = if begun == seen { quiet + HANDSHAKE_TIMEOUT } else { Duration::ZERO };
        seen = begun;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_are_ten_thousand_connections_on_top_of_the_sockets() {
        let slots = connection_slots(&RateLimits { sockets: 5, ..RateLimits::default() });
        let held: Vec<_> = (0..11_000).flat_map(|_| slots.take(None)).collect();
        assert_eq!(held.len(), 10_005);
    }
}
