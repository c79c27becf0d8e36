//! The OAuth endpoints: RFC 8628, 6749, 7009, 7662 and 8414.

use std::collections::HashSet;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use doorbell_protocol::Secret;
use doorbell_protocol::api::LoginFailure;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::base::config::Client;
use crate::base::error::{Error, Refusal};
use crate::http::call::Call;
use crate::http::problem::PublicError;
use crate::identity::login::{self, Exchange};
use crate::identity::sessions::refresh;
use crate::platform::keys::{service, signing};
use crate::platform::limits;
use crate::workflows::oauth::{self, Revocation, TokenInfo};

const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
const FORM: &str = "application/x-www-form-urlencoded";

type Result<T> = std::result::Result<T, Failure>;

#[derive(Serialize, ToSchema)]
#[schema(as = OAuthError)]
pub struct Failure {
    error: &'static str,
    error_description: String,
    #[serde(skip)]
    cause: Option<Error>,
}

fn failure(error: &'static str, description: &str) -> Failure {
    Failure { error, error_description: description.into(), cause: None }
}

fn missing(field: &str) -> Failure {
    failure("invalid_request", &format!("The form has a missing field `{field}`."))
}

fn invalid_grant() -> Failure {
    failure("invalid_grant", "That grant is unknown, spent or revoked. Sign in again.")
}

impl From<Error> for Failure {
    fn from(cause: Error) -> Self {
        let error = match &cause {
            Error::Refused(Refusal::RateLimited(_)) => "slow_down",
            Error::Refused(Refusal::ProofUnsupported) => "unauthorized_client",
            Error::Refused(Refusal::InvalidServiceKey) => "invalid_client",
            Error::Refused(_) => "invalid_request",
            _ => "temporarily_unavailable",
        };
        // RFC 6749 allows only ASCII here.
        Self {
            error,
            error_description: PublicError::of(&cause).message.replace('…', "..."),
            cause: Some(cause),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let response = (StatusCode::BAD_REQUEST, Json(&self)).into_response();
        match self.cause {
            Some(cause) => (Extension(cause.clone()), PublicError::of(&cause).apply_to(response))
                .into_response(),
            None => response,
        }
    }
}

/// An empty parameter counts as absent, unknown ones are ignored, and none may repeat.
fn form<T: DeserializeOwned>(call: &Call) -> Result<T> {
    let pairs: Vec<_> =
        url::form_urlencoded::parse(&call.body).filter(|(_, value)| !value.is_empty()).collect();
    let mut names = HashSet::new();
    if !pairs.iter().all(|(name, _)| names.insert(name)) {
        return Err(failure("invalid_request", "A parameter is repeated."));
    }
    let fields =
        pairs.iter().map(|(name, value)| (name.to_string(), Value::from(value.as_ref()))).collect();
    serde_json::from_value(Value::Object(fields))
        .map_err(|error| failure("invalid_request", &format!("The form has a {error}.")))
}

/// Clients are public. Some libraries send the id as a Basic user all the same.
fn client(call: &Call, id: Option<String>) -> Result<&Client> {
    limits::admit_request(call.app(), &call.ctx)?;
    let id = id.or_else(|| Some(call.basic()?.0)).ok_or_else(|| missing("client_id"))?;
    oauth::client(call.app(), &id).ok_or_else(|| {
        failure("invalid_client", "That `client_id` is not among this server's `[[clients]]`.")
    })
}

#[derive(Deserialize, ToSchema)]
pub struct DeviceRequest {
    client_id: Option<String>,
    /// Shown on the approval page and in the list of sessions.
    device_name: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct DeviceAuthorization {
    device_code: Secret,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    expires_in: u64,
    interval: u64,
}

/// Start a device grant (RFC 8628).
#[utoipa::path(
    post,
    path = "/oauth/device_authorization",
    tag = "oauth",
    request_body(content = DeviceRequest, content_type = FORM),
    responses(
        (status = 200, description = "The codes", body = DeviceAuthorization),
        (status = "4XX", description = "A refusal", body = Failure),
    ),
)]
pub async fn device_authorization(call: Call) -> Result<Json<DeviceAuthorization>> {
    let DeviceRequest { client_id, device_name } = form(&call)?;
    let started =
        oauth::start_device_grant(call.app(), &call.ctx, client(&call, client_id)?, device_name)
            .await?;
    Ok(Json(DeviceAuthorization {
        device_code: started.fingerprint_hash,
        user_code: started.user_code,
        verification_uri: format!("{}/device", call.app().origin),
        verification_uri_complete: started.login_url,
        expires_in: started.expires_in,
        interval: started.interval,
    }))
}

#[derive(Deserialize, ToSchema)]
pub struct TokenRequest {
    /// `urn:ietf:params:oauth:grant-type:device_code` or `refresh_token`.
    grant_type: String,
    client_id: Option<String>,
    device_code: Option<Secret>,
    refresh_token: Option<Secret>,
}

#[derive(Serialize, ToSchema)]
pub struct Tokens {
    access_token: Secret,
    token_type: &'static str,
    expires_in: u64,
    refresh_token: Secret,
}

/// Exchange a device code, or rotate a refresh token.
#[utoipa::path(
    post,
    path = "/oauth/token",
    tag = "oauth",
    request_body(content = TokenRequest, content_type = FORM),
    responses(
        (status = 200, description = "A JWT and a refresh token", body = Tokens),
        (status = "4XX", description = "Not yet, or no", body = Failure),
    ),
)]
pub async fn token(call: Call) -> Result<impl IntoResponse> {
    let (app, request) = (call.app(), form::<TokenRequest>(&call)?);
    let client = client(&call, request.client_id)?;
    let (session_id, refresh_token) = match request.grant_type.as_str() {
        DEVICE_GRANT => {
            let code = request.device_code.ok_or_else(|| missing("device_code"))?;
            signed_in(login::exchange(app, &call.ctx, &client.id, &code).await?)?
        }
        "refresh_token" => {
            let token = request.refresh_token.ok_or_else(|| missing("refresh_token"))?;
            refresh::rotate(app, &call.ctx, &client.id, &token).await?.ok_or_else(invalid_grant)?
        }
        _ => {
            let supported = "This server has the device grant and refresh tokens.";
            return Err(failure("unsupported_grant_type", supported));
        }
    };
    let jwt =
        oauth::access_token(app, &session_id, call.ctx.now).await?.ok_or_else(invalid_grant)?;
    let tokens = Tokens {
        access_token: jwt.access_token,
        token_type: "Bearer",
        expires_in: jwt.expires_in,
        refresh_token,
    };
    Ok(([(header::PRAGMA, "no-cache")], Json(tokens)))
}

/// The session's id and its refresh token.
fn signed_in(exchange: Exchange) -> Result<(String, Secret)> {
    Err(match exchange {
        Exchange::SignedIn { session_id, refresh_token } => return Ok((session_id, refresh_token)),
        Exchange::Pending => failure("authorization_pending", "Nobody has approved this yet."),
        Exchange::SlowDown => failure("slow_down", "Poll less often."),
        Exchange::Failed(LoginFailure::Denied) => failure("access_denied", "The login was denied."),
        Exchange::Failed(LoginFailure::Expired) => {
            failure("expired_token", "The login has expired. Start a new one.")
        }
        Exchange::Failed(LoginFailure::Unknown) => invalid_grant(),
    })
}

/// A token of any type; `token_type_hint` is not needed.
#[derive(Deserialize, ToSchema)]
pub struct AboutToken {
    token: Secret,
    client_id: Option<String>,
    /// For introspection: the service key, if it is not in the `Authorization` header.
    client_secret: Option<Secret>,
}

/// End the session that a token belongs to (RFC 7009).
#[utoipa::path(
    post,
    path = "/oauth/revoke",
    tag = "oauth",
    request_body(content = AboutToken, content_type = FORM),
    responses(
        (status = 200, description = "The token no longer works"),
        (status = "4XX", description = "A refusal", body = Failure),
    ),
)]
pub async fn revoke(call: Call) -> Result<()> {
    let AboutToken { token, client_id, .. } = form(&call)?;
    match oauth::revoke(call.app(), &call.ctx, client(&call, client_id)?, &token).await? {
        Revocation::Gone => Ok(()),
        Revocation::OfAnotherClient => {
            Err(failure("invalid_grant", "That token was issued to another client."))
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Introspection {
    Active {
        active: bool,
        #[serde(flatten)]
        token: Box<TokenInfo>,
    },
    Inactive(Inactive),
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Inactive {
    active: bool,
}

/// Describe a token (RFC 7662). The service key may also be the client's secret.
#[utoipa::path(
    post,
    path = "/oauth/introspect",
    tag = "oauth",
    security(("service_key" = [])),
    request_body(content = AboutToken, content_type = FORM),
    responses(
        (status = 200, description = "The token", body = Introspection),
        (status = "4XX", description = "A refusal", body = Failure),
    ),
)]
pub async fn introspect(call: Call) -> Result<Json<Introspection>> {
    let about = form::<AboutToken>(&call);
    let in_form = || Some(about.as_ref().ok()?.client_secret.as_ref()?.expose().to_owned());
    match call.basic().map(|(_, password)| password).or_else(in_form) {
        Some(key) if call.service().await.is_err() => service::verify(call.app(), &key).await?,
        _ => call.service().await?,
    };
    Ok(Json(match oauth::introspect(call.app(), &about?.token, call.ctx.now).await? {
        Some(token) => Introspection::Active { active: true, token: Box::new(token) },
        None => Introspection::Inactive(Inactive { active: false }),
    }))
}

/// Where the endpoints are (RFC 8414).
#[utoipa::path(
    get,
    path = "/.well-known/oauth-authorization-server",
    tag = "oauth",
    responses((status = 200, description = "The metadata", body = Object)),
)]
pub async fn metadata(call: Call) -> Json<Value> {
    let origin = &call.app().origin;
    Json(json!({
        "issuer": origin,
        "device_authorization_endpoint": format!("{origin}/oauth/device_authorization"),
        "token_endpoint": format!("{origin}/oauth/token"),
        "revocation_endpoint": format!("{origin}/oauth/revoke"),
        "introspection_endpoint": format!("{origin}/oauth/introspect"),
        "jwks_uri": format!("{origin}/.well-known/jwks.json"),
        "grant_types_supported": [DEVICE_GRANT, "refresh_token"],
        // Required and never empty, though there is no authorization endpoint.
        "response_types_supported": ["none"],
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint_auth_methods_supported": ["none"],
        "introspection_endpoint_auth_methods_supported":
            ["client_secret_basic", "client_secret_post", "Bearer"],
    }))
}

/// The keys that verify JWTs: the one in use, the next, and any whose JWTs may still be live.
#[utoipa::path(
    get,
    path = "/.well-known/jwks.json",
    tag = "oauth",
    responses((status = 200, description = "The keys", body = Object)),
)]
pub async fn jwks(call: Call) -> crate::base::error::Result<impl IntoResponse> {
    let keyring = signing::keyring(call.app()).await?;
    let keys: Vec<_> = keyring.published(call.ctx.now).map(|key| &key.jwk).collect();
    Ok((
        [(header::CACHE_CONTROL, HeaderValue::from_static("max-age=60"))],
        Json(json!({ "keys": keys })),
    ))
}
