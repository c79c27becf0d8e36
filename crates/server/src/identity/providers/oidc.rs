//! OpenID Connect: the authorization request, the token request and userinfo.

use doorbell_protocol::Secret;
use reqwest::{Method, RequestBuilder};
use url::Url;

use super::discovery::{Discovery, fetch};
use super::id_token::{self, Expected, GOOGLE, Person, TENANT};
use super::{AuthorizationRequest, Callback, ExternalIdentity, token};
use crate::base::clock::Time;
use crate::base::config::Provider;
use crate::base::error::{Error, Result};
use crate::base::text::label;
use crate::identity::Identity;
use crate::identity::accounts::Email;

pub async fn authorization_url(
    identity: &Identity,
    provider: &Provider,
    nonce: &Secret,
    afresh: bool,
) -> Result<Url> {
    let metadata = &identity.discovered.get(identity, provider).await?.metadata;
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

pub async fn token_request(
    identity: &Identity,
    provider: &Provider,
    code: &str,
    verifier: &Secret,
) -> Result<RequestBuilder> {
    let mut form = token::form(identity, provider, code, verifier);
    let metadata = &identity.discovered.get(identity, provider).await?.metadata;
    let supports = |method: &str| {
        metadata.token_endpoint_auth_methods_supported.iter().any(|supported| supported == method)
    };
    let request = identity.outbound.request(Method::POST, &metadata.token_endpoint)?;
    let (id, secret) = (provider.client_id.as_str(), provider.client_secret.expose());
    if supports("client_secret_post") && !supports("client_secret_basic") {
        form.extend([("client_id", id.into()), ("client_secret", secret.into())]);
        return Ok(request.form(&form));
    }
    let encoded =
        |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    Ok(request.basic_auth(encoded(id), Some(encoded(secret))).form(&form))
}

pub async fn identify(
    identity: &Identity,
    provider: &Provider,
    authorization: &AuthorizationRequest,
    callback: &Callback<'_>,
) -> Result<ExternalIdentity> {
    let refused = |why: &str| Error::outside(provider.label(), why);
    let mut known = identity.discovered.get(identity, provider).await?;
    // RFC 9207: the code is not sent on if it says that it came from elsewhere.
    let issuer = &known.metadata.issuer;
    let is_named = !callback.issuer.is_empty()
        || known.metadata.authorization_response_iss_parameter_supported;
    if is_named && callback.issuer != issuer && !issuer.contains(TENANT) {
        return Err(refused("the callback names another issuer, or none"));
    }
    let request = token_request(identity, provider, callback.code, &authorization.verifier).await?;
    let tokens = token::redeem(provider, request).await?;
    let id_token = tokens.id_token.ok_or_else(|| refused("it sent no ID token"))?;
    let verify = |known: &Discovery| {
        let expected = Expected {
            issuer: &known.metadata.issuer,
            client_id: &provider.client_id,
            nonce: authorization.nonce.expose(),
            now: identity.now(),
        };
        id_token::verify(id_token.expose(), &known.keys, &expected)
    };
    // The provider may have begun to use a new key.
    // Only its own token endpoint can cause this read.
    if verify(&known).is_err() {
        known = identity.discovered.refresh(identity, provider).await.unwrap_or(known);
    }
    let (issuer, mut person) =
        verify(&known).map_err(|why| refused(&format!("its ID token {why}")))?;

    if let (true, Some(url)) = (person.is_incomplete(), &known.metadata.userinfo_endpoint) {
        // Without userinfo the person is asked for an email, so a failure here is no failure.
        let more = fetch::<Person>(identity, provider, url, Some(&tokens.access_token)).await;
        person.fill_in(more.ok());
    }
    Ok(ExternalIdentity {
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
