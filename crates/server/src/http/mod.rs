//! HTTP and the socket: parse, call a feature, render. No SQL and no rules live here.

mod api;
mod call;
mod connection;
mod logo;
mod metrics;
mod middleware;
mod pages;
mod problem;
mod slots;
mod socket;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use connection::HttpServer;

use crate::app::App;
use crate::base::error::Result;

/// What the handlers share.
struct Web {
    app: Arc<App>,
    metrics: metrics::Metrics,
    /// Sockets and long polls.
    waiting: slots::Slots,
    logo: Option<logo::Logo>,
    stopping: CancellationToken,
    /// Connections and sockets, which a stop waits for.
    open: TaskTracker,
}

impl Web {
    fn new(app: Arc<App>) -> Result<Self> {
        let limits = &app.config.rate_limits;
        Ok(Self {
            metrics: metrics::Metrics::new(),
            waiting: slots::Slots::new(limits.sockets, limits.sockets_per_address),
            logo: app.config.logo.as_deref().map(logo::Logo::read).transpose()?,
            stopping: CancellationToken::new(),
            open: TaskTracker::new(),
            app,
        })
    }
}
