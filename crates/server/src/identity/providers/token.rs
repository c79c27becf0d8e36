//! Redeeming an authorization code at a provider's token endpoint.

use doorbell_protocol::Secret;
use reqwest::RequestBuilder;
use serde::Deserialize;

use super::redirect_uri;
use crate::base::config::Provider;
use crate::base::error::{Error, Result};
use crate::base::outbound::{self, Reply};
use crate::identity::Identity;

#[derive(Deserialize)]
pub struct Tokens {
    pub access_token: Secret,
    pub id_token: Option<Secret>,
}

/// The request's fields, less the client's credentials.
pub fn form(
    identity: &Identity,
    provider: &Provider,
    code: &str,
    verifier: &Secret,
) -> Vec<(&'static str, String)> {
    vec![
        ("grant_type", "authorization_code".into()),
        ("code", code.into()),
        ("redirect_uri", redirect_uri(identity, provider)),
        ("code_verifier", verifier.expose().into()),
    ]
}

pub async fn redeem(provider: &Provider, request: RequestBuilder) -> Result<Tokens> {
    let reply = send(provider, request).await?;
    match error_in(&reply).as_deref() {
        None => reply.json(),
        Some("invalid_grant" | "bad_verification_code") => Err(Error::invalid(format!(
            "{} didn't accept this sign-in. Try again.",
            provider.label()
        ))),
        Some("unverified_user_email") => {
            Err(Error::forbidden("Verify your email address at GitHub, then try again."))
        }
        Some(error) => {
            Err(Error::outside(provider.label(), format!("it refused the code with `{error}`")))
        }
    }
}

/// For a made-up code: only the code itself should be refused.
pub async fn probe(provider: &Provider, request: RequestBuilder) -> Result<()> {
    let reply = send(provider, request).await?;
    match error_in(&reply).as_deref() {
        Some(
            error @ ("invalid_client"
            | "unauthorized_client"
            | "incorrect_client_credentials"
            | "redirect_uri_mismatch"),
        ) => Err(Error::outside(provider.label(), format!("it answered `{error}`"))),
        Some(_) => Ok(()),
        None => reply.json::<Tokens>().map(drop),
    }
}

async fn send(provider: &Provider, request: RequestBuilder) -> Result<Reply> {
    outbound::send(provider.label(), request.header("Accept", "application/json")).await
}

/// GitHub sends its errors with status 200, so the body is looked at first.
fn error_in(reply: &Reply) -> Option<String> {
    Some(
        serde_json::from_slice::<serde_json::Value>(&reply.body)
            .ok()?
            .get("error")?
            .as_str()?
            .to_owned(),
    )
}
