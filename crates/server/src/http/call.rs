//! A request as the handlers see it, and the reading of its JSON.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use bytes::Bytes;
use data_encoding::BASE64;
use serde::de::DeserializeOwned;

use crate::app::App;
use crate::base::context::{Actor, RequestContext};
use crate::base::error::{Error, Refusal, Result};
use crate::http::Web;
use crate::identity::sessions::{self, Caller};
use crate::platform::keys::service;

pub struct Call {
    pub web: Arc<Web>,
    pub ctx: RequestContext,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl FromRequestParts<Arc<Web>> for Call {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self> {
        let (ctx, body) = parts
            .extensions
            .remove()
            .zip(parts.extensions.remove())
            .ok_or_else(|| Error::Fault("a request has not passed the middleware".into()))?;
        Ok(Self { web: Arc::clone(web), ctx, headers: parts.headers.clone(), body })
    }
}

impl Call {
    pub fn app(&self) -> &App {
        &self.web.app
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        parse_json(&self.body)
    }

    pub fn header(&self, name: impl header::AsHeaderName) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    fn authorization(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header(header::AUTHORIZATION).split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
    }

    /// The user and password of HTTP Basic, which OAuth form-encodes.
    pub fn basic(&self) -> Option<(String, String)> {
        let decoded =
            String::from_utf8(BASE64.decode(self.authorization("Basic")?.as_bytes()).ok()?).ok()?;
        let unescaped =
            |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        decoded.split_once(':').map(|(user, password)| (unescaped(user), unescaped(password)))
    }

    /// The holder of the bearer token.
    pub async fn caller(&self) -> Result<Arc<Caller>> {
        let token = self.authorization("Bearer").ok_or(Refusal::InvalidToken)?;
        Ok(sessions::identify(self.app(), token, self.ctx.now)
            .await?
            .ok_or(Refusal::InvalidToken)?)
    }

    /// The name of the bearer service key.
    pub async fn service(&self) -> Result<Arc<str>> {
        service::verify(self.app(), self.authorization("Bearer").unwrap_or_default()).await
    }

    /// This request's context, in the name of the bearer service key.
    pub async fn service_context(&self) -> Result<RequestContext> {
        Ok(self.ctx.by(Actor::Service(self.service().await?.to_string())))
    }
}

/// The error names the field and quotes none of the input, which may hold a secret.
pub fn parse_json<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json).trim_ascii_start();
    let not_json = || Error::invalid("Send one JSON object, in UTF-8.");
    if !json.starts_with(b"{") {
        return Err(not_json());
    }
    serde_json::from_slice(json).map_err(|_| {
        // Keeping track of the path is slow, so only a second reading does.
        let mut again = serde_json::Deserializer::from_slice(json);
        let fault = serde_path_to_error::deserialize::<_, T>(&mut again).err();
        fault.and_then(|fault| explain(&fault)).map_or_else(not_json, Error::invalid)
    })
}

/// `None` if the fault is in no one field.
fn explain(fault: &serde_path_to_error::Error<serde_json::Error>) -> Option<String> {
    let (path, message) = (fault.path().to_string(), fault.inner().to_string());
    let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(message, _)| message);
    if let Some(field) = message.strip_prefix("missing field ") {
        return Some(format!("{field} is missing."));
    }
    Some(match message.rsplit_once(", expected ") {
        Some((_, known)) if message.starts_with("unknown field ") => {
            format!("A field is unknown. Each must be {known}.")
        }
        _ if path == "." || path == "?" => return None,
        Some((_, "f64" | "i64")) => format!("`{path}` must be a whole number."),
        Some((_, expected)) => format!("`{path}` must be {expected}."),
        None => format!("`{path}` is malformed or out of range."),
    })
}
