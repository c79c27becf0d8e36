//! The routes for probes and Prometheus.

use axum::http::header;
use axum::response::IntoResponse;

use crate::base::error::{Error, Result};
use crate::http::call::Call;
use crate::platform::queue;

/// The process is alive.
#[utoipa::path(
    get,
    path = "/healthz",
    tag = "operation",
    responses((status = 200, description = "Alive", body = String)),
)]
pub async fn healthz() -> &'static str {
    "ok\n"
}

/// The node can serve: it is in touch with the database, and not stopping.
#[utoipa::path(
    get,
    path = "/readyz",
    tag = "operation",
    responses((status = 200, description = "Ready", body = String)),
)]
pub async fn readyz(call: Call) -> Result<&'static str> {
    if call.app().db.feed.is_connected() && !call.web.stopping.is_cancelled() {
        return Ok("ok\n");
    }
    Err(Error::Fault("the node is stopping, or out of touch with the database".into()))
}

/// This node's metrics, for Prometheus.
#[utoipa::path(
    get,
    path = "/metrics",
    tag = "operation",
    security(("service_key" = [])),
    responses(
        (
            status = 200,
            description = "OpenMetrics text",
            body = String,
            content_type = "application/openmetrics-text",
        ),
    ),
)]
pub async fn metrics(call: Call) -> Result<impl IntoResponse> {
    call.service().await?;
    let retrying = queue::retrying(call.app()).await?.iter().map(|(_, count)| count).sum();
    let text = call.web.metrics.render(call.web.waiting.in_use(), retrying)?;
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        text,
    ))
}
