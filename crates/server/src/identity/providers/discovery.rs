//! What an OpenID provider says about itself: its endpoints and its keys.

use std::collections::HashMap;
use std::sync::Arc;

use doorbell_protocol::Secret;
use parking_lot::Mutex;
use reqwest::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::id_token::TENANT;
use crate::base::clock::{HOUR, Time};
use crate::base::config::Provider;
use crate::base::error::{Error, Result};
use crate::base::net::is_private_channel;
use crate::base::outbound;
use crate::platform::Platform;

/// What each provider last said about itself.
#[derive(Default)]
pub struct Discovered(Mutex<HashMap<String, Arc<Discovery>>>);

pub struct Discovery {
    pub metadata: Metadata,
    pub keys: Vec<Value>,
    read_at: Time,
}

#[derive(Deserialize)]
pub struct Metadata {
    pub issuer: String,
    pub authorization_endpoint: Url,
    pub token_endpoint: String,
    jwks_uri: String,
    pub userinfo_endpoint: Option<String>,
    #[serde(default)]
    pub token_endpoint_auth_methods_supported: Vec<String>,
    #[serde(default)]
    pub authorization_response_iss_parameter_supported: bool,
}

#[derive(Deserialize)]
struct Keys {
    keys: Vec<Value>,
}

impl Discovered {
    /// Read at first use and hourly, so that a provider that is down stops only its own sign-ins.
    pub async fn get(&self, platform: &Platform, provider: &Provider) -> Result<Arc<Discovery>> {
        let known = self.0.lock().get(&provider.id).cloned();
        match known {
            Some(known) if platform.now() < known.read_at + HOUR => Ok(known),
            Some(known) => Ok(self.refresh(platform, provider).await.unwrap_or(known)),
            None => self.refresh(platform, provider).await,
        }
    }

    pub async fn refresh(
        &self,
        platform: &Platform,
        provider: &Provider,
    ) -> Result<Arc<Discovery>> {
        let issuer = provider.issuer.as_deref().unwrap_or_default().trim_end_matches('/');
        let metadata: Metadata =
            fetch(platform, provider, &format!("{issuer}/.well-known/openid-configuration"), None)
                .await?;
        // Entra's shared endpoints name every tenant at once.
        if !["common", "organizations"]
            .iter()
            .any(|shared| metadata.issuer.replace(TENANT, shared).trim_end_matches('/') == issuer)
        {
            return Err(Error::outside(
                provider.label(),
                format!("it calls itself {}, which is not its `issuer` setting", metadata.issuer),
            ));
        }
        if !is_private_channel(&metadata.authorization_endpoint) {
            return Err(Error::outside(provider.label(), "its sign-in page is not HTTPS"));
        }
        let Keys { keys } = fetch(platform, provider, &metadata.jwks_uri, None).await?;
        let discovery = Arc::new(Discovery { metadata, keys, read_at: platform.now() });
        self.0.lock().insert(provider.id.clone(), Arc::clone(&discovery));
        Ok(discovery)
    }
}

pub async fn fetch<T: DeserializeOwned>(
    platform: &Platform,
    provider: &Provider,
    url: &str,
    token: Option<&Secret>,
) -> Result<T> {
    let mut request =
        platform.outbound.request(Method::GET, url)?.header("Accept", "application/json");
    if let Some(token) = token {
        request = request.bearer_auth(token.expose());
    }
    outbound::send(provider.label(), request).await?.json()
}
