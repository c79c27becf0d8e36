//! OpenID Connect: discovery, the token request and userinfo.

use std::collections::HashMap;
use std::sync::Arc;

use doorbell_protocol::Secret;
use parking_lot::Mutex;
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::id_token::{self, Expected, GOOGLE, Person, TENANT};
use super::{AuthorizationRequest, Callback, Identity, tokens};
use crate::app::App;
use crate::base::clock::{HOUR, Time};
use crate::base::config::Provider;
use crate::base::context::label;
use crate::base::error::{Error, Result};
use crate::base::net::is_private_channel;
use crate::base::outbound;
use crate::identity::accounts::Email;

/// What each provider last said about itself.
#[derive(Default)]
pub struct Discovered(Mutex<HashMap<String, Arc<Discovery>>>);

struct Discovery {
    metadata: Metadata,
    keys: Vec<Value>,
    read_at: Time,
}

#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: Url,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
    #[serde(default)]
    authorization_response_iss_parameter_supported: bool,
}

#[derive(Deserialize)]
struct Keys {
    keys: Vec<Value>,
}

/// Read at first use and hourly, so that a provider that is down stops only its own sign-ins.
async fn discovery(app: &App, provider: &Provider) -> Result<Arc<Discovery>> {
    let known = app.discovered.0.lock().get(&provider.id).cloned();
    match known {
        Some(known) if app.now() < known.read_at + HOUR => Ok(known),
        Some(known) => Ok(discover(app, provider).await.unwrap_or(known)),
        None => discover(app, provider).await,
    }
}

async fn discover(app: &App, provider: &Provider) -> Result<Arc<Discovery>> {
    let issuer = provider.issuer.as_deref().unwrap_or_default().trim_end_matches('/');
    let metadata: Metadata =
        get(app, provider, &format!("{issuer}/.well-known/openid-configuration"), None).await?;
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
    let Keys { keys } = get(app, provider, &metadata.jwks_uri, None).await?;
    let discovery = Arc::new(Discovery { metadata, keys, read_at: app.now() });
    app.discovered.0.lock().insert(provider.id.clone(), Arc::clone(&discovery));
    Ok(discovery)
}

async fn get<T: DeserializeOwned>(
    app: &App,
    provider: &Provider,
    url: &str,
    token: Option<&Secret>,
) -> Result<T> {
    let mut request = app.outbound.request(Method::GET, url)?.header("Accept", "application/json");
    if let Some(token) = token {
        request = request.bearer_auth(token.expose());
    }
    outbound::send(provider.label(), request).await?.json()
}

pub async fn authorization_url(
    app: &App,
    provider: &Provider,
    nonce: &Secret,
    afresh: bool,
) -> Result<Url> {
    let metadata = &discovery(app, provider).await?.metadata;
    // `max_age` obliges a provider to say when the person signed in.
    // Google can't be made to ask again.
    let prompt: &[_] = match (metadata.issuer == GOOGLE, afresh) {
        (true, true) => &[("prompt", "select_account")],
        (true, false) => &[],
        (false, true) => &[("prompt", "login"), ("max_age", "0")],
        (false, false) => &[("max_age", "31536000")],
    };
    let mut url = metadata.authorization_endpoint.clone();
    url.query_pairs_mut()
        .extend_pairs([("scope", "openid email profile"), ("nonce", nonce.expose())])
        .extend_pairs(prompt);
    Ok(url)
}

pub async fn token_request<'a>(
    app: &App,
    provider: &'a Provider,
    mut form: Vec<(&'a str, &'a str)>,
) -> Result<RequestBuilder> {
    let metadata = &discovery(app, provider).await?.metadata;
    let supports = |method: &str| {
        metadata.token_endpoint_auth_methods_supported.iter().any(|supported| supported == method)
    };
    let request = app.outbound.request(Method::POST, &metadata.token_endpoint)?;
    let (id, secret) = (provider.client_id.as_str(), provider.client_secret.expose());
    if supports("client_secret_post") && !supports("client_secret_basic") {
        form.extend([("client_id", id), ("client_secret", secret)]);
        return Ok(request.form(&form));
    }
    let encoded =
        |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    Ok(request.basic_auth(encoded(id), Some(encoded(secret))).form(&form))
}

pub async fn identify(
    app: &App,
    provider: &Provider,
    authorization: &AuthorizationRequest,
    callback: &Callback<'_>,
) -> Result<Identity> {
    let refused = |why: &str| Error::outside(provider.label(), why);
    let mut known = discovery(app, provider).await?;
    // RFC 9207: the code is not sent on if it says that it came from elsewhere.
    let issuer = &known.metadata.issuer;
    let is_named = !callback.issuer.is_empty()
        || known.metadata.authorization_response_iss_parameter_supported;
    if is_named && callback.issuer != issuer && !issuer.contains(TENANT) {
        return Err(refused("the callback names another issuer, or none"));
    }
    let tokens = tokens(app, provider, authorization, callback.code).await?;
    let id_token = tokens.id_token.ok_or_else(|| refused("it sent no ID token"))?;
    let verify = |known: &Discovery| {
        let expected = Expected {
            issuer: &known.metadata.issuer,
            client_id: &provider.client_id,
            nonce: authorization.nonce.expose(),
            now: app.now(),
        };
        id_token::verify(id_token.expose(), &known.keys, &expected)
    };
    // The provider may have begun to use a new key.
    // Only its own token endpoint can cause this read.
    if verify(&known).is_err() {
        known = discover(app, provider).await.unwrap_or(known);
    }
    let (issuer, mut person) =
        verify(&known).map_err(|why| refused(&format!("its ID token {why}")))?;

    if let (true, Some(url)) = (person.is_incomplete(), &known.metadata.userinfo_endpoint) {
        // Without userinfo the person is asked for an address, so a failure here is no failure.
        let more = get::<Person>(app, provider, url, Some(&tokens.access_token)).await;
        person.fill_in(more.ok());
    }
    Ok(Identity {
        provider: provider.id.clone(),
        proved_at: person
            .auth_time
            .filter(|_| issuer != GOOGLE)
            .map(|at| Time::from_seconds(at as i64)),
        email_verified: person.email_is_vouched_for_by(&issuer),
        issuer,
        email: person.email.as_deref().and_then(Email::exact),
        name: person.name.as_deref().and_then(label),
        subject: person.sub,
    })
}
