//! The browser's two cookies.

use axum::http::{HeaderValue, header};
use cookie::{Cookie, SameSite};
use doorbell_protocol::Secret;

use crate::app::App;
use crate::base::error::{OrFault, Result};
use crate::http::call::Call;

pub const SESSION: &str = "doorbell_session";
/// Names the browser, signed in or not. Form tokens, flows and known devices are bound to it.
pub const BROWSER: &str = "doorbell_browser";

/// The `__Host-` prefix keeps sibling domains from planting a cookie, and needs HTTPS.
fn full_name(app: &App, name: &str) -> String {
    format!("{}{name}", if app.config.is_https() { "__Host-" } else { "" })
}

pub fn read(call: &Call, name: &str) -> Option<Secret> {
    let name = full_name(call.app(), name);
    let headers = call
        .headers
        .get_all(header::COOKIE)
        .into_iter()
        .map(|header| String::from_utf8_lossy(header.as_bytes()));
    headers
        .flat_map(Cookie::split_parse)
        .flatten()
        .find(|cookie| cookie.name() == name)
        .map(|cookie| cookie.value().into())
}

/// Sets a cookie, or with `None` removes it. The server decides how long its value counts.
pub fn set(app: &App, name: &str, value: Option<&Secret>) -> Result<HeaderValue> {
    let cookie = Cookie::build((full_name(app, name), value.map_or("", Secret::expose)))
        .path("/")
        .http_only(true)
        .secure(app.config.is_https())
        .same_site(SameSite::Lax)
        .max_age(cookie::time::Duration::days(if value.is_some() { 400 } else { 0 }));
    HeaderValue::try_from(cookie.to_string()).or_fault("set a cookie")
}
