//! The stylesheet, the one script, and the maker's logo.

use std::path::Path;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;
use bytes::Bytes;

use crate::base::error::{Error, OrFault, Result};
use crate::http::Web;

const BELL: &str = include_str!("../../../assets/bell.svg");

pub struct Logo {
    kind: &'static str,
    bytes: Bytes,
}

impl Logo {
    pub fn read(path: &Path) -> Result<Self> {
        let kind =
            match path.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
                "svg" => "image/svg+xml",
                "png" => "image/png",
                "jpg" | "jpeg" => "image/jpeg",
                "webp" => "image/webp",
                _ => {
                    return Err(Error::Fault(
                        "`logo` must be an .svg, .png, .jpg or .webp file".into(),
                    ));
                }
            };
        Ok(Self {
            kind,
            bytes: std::fs::read(path)
                .or_fault(&format!("read `logo` ({})", path.display()))?
                .into(),
        })
    }
}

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
