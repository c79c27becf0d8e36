//! HTTP calls to providers and Stripe.

use std::sync::OnceLock;
use std::time::Duration;

use reqwest::{Method, RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;
use url::Url;

use crate::base::error::{Error, OrFault, Result, with_causes};
use crate::base::net::{is_loopback_url, is_private_channel};

const MAX_REPLY: usize = 4 << 20;

/// Built at first use: loading the trusted roots would double the time to start.
#[derive(Default)]
pub struct Outbound {
    /// For loopback, which a proxy could neither reach nor be trusted with in the clear.
    direct: OnceLock<reqwest::Client>,
    proxied: OnceLock<reqwest::Client>,
}

impl Outbound {
    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder> {
        match Url::parse(url) {
            Ok(url) if is_private_channel(&url) => {
                Ok(self.client(is_loopback_url(&url))?.request(method, url))
            }
            _ => Err(Error::outside(url, "this is not an HTTPS address")),
        }
    }

    fn client(&self, is_direct: bool) -> Result<&reqwest::Client> {
        let kept = if is_direct { &self.direct } else { &self.proxied };
        if let Some(client) = kept.get() {
            return Ok(client);
        }
        let builder = reqwest::Client::builder()
            .user_agent(concat!("doorbell/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(10));
        let client = if is_direct { builder.no_proxy() } else { builder }
            .build()
            .or_fault("set up the HTTP client")?;
        Ok(kept.get_or_init(|| client))
    }
}

pub struct Reply {
    service: String,
    pub status: StatusCode,
    pub body: Vec<u8>,
}

pub async fn send(service: &str, request: RequestBuilder) -> Result<Reply> {
    let failed = |error: reqwest::Error| Error::outside(service, with_causes(&error.without_url()));
    let mut response = request.send().await.map_err(failed)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_REPLY {
            return Err(Error::outside(service, "the reply is too large"));
        }
    }
    Ok(Reply { service: service.to_owned(), status: response.status(), body })
}

impl Reply {
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        if !self.status.is_success() {
            return Err(Error::outside(&self.service, format!("answered {}", self.status)));
        }
        // The place alone: the parser's message could quote a token.
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(&self.body))
            .map_err(|error| {
                Error::outside(
                    &self.service,
                    format!("the reply is not as documented, at `{}`", error.path()),
                )
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_request_is_built_for_plain_http_off_loopback() {
        assert!(Outbound::default().request(Method::GET, "http://a.example/").is_err());
    }
}
