//! The routes of the stylesheet, the one script and the logo.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;
use bytes::Bytes;

use crate::http::Web;

const BELL: &str = include_str!("../../../assets/bell.svg");

pub fn routes() -> Router<Arc<Web>> {
    let logo = async |State(web): State<Arc<Web>>| match &web.logo {
        Some(logo) => asset(logo.kind, logo.bytes.clone()),
        None => asset("image/svg+xml", BELL.into()),
    };
    Router::new()
        .route(
            "/assets/style.css",
            get(async || {
                asset("text/css; charset=utf-8", include_str!("../../../assets/style.css").into())
            }),
        )
        .route(
            "/assets/passkey.js",
            get(async || {
                asset(
                    "text/javascript; charset=utf-8",
                    include_str!("../../../assets/passkey.js").into(),
                )
            }),
        )
        .route("/assets/logo", get(logo))
}

fn asset(kind: &'static str, bytes: Bytes) -> impl IntoResponse {
    // An SVG opened by itself could run script.
    let policy =
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; sandbox");
    ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=600"), policy], bytes)
}
