//! Signing in through GitHub or an OpenID Connect provider: the authorization code flow with PKCE.
//! What the browser was doing stays here in a flow, whose id is the `state`.

mod github;
mod id_token;
mod oidc;

use data_encoding::BASE64URL_NOPAD;
use doorbell_protocol::Secret;
use serde::{Deserialize, Serialize};
use url::Url;

pub use oidc::Discovered;

use crate::app::App;
use crate::base::clock::Time;
use crate::base::config::{Provider, ProviderKind};
use crate::base::context::BrowserContext;
use crate::base::error::{Error, Refusal, Result};
use crate::base::outbound::{self, Reply};
use crate::base::random;
use crate::identity::accounts::sign_in::{Step, note_free_failure};
use crate::identity::accounts::{Email, identities};
use crate::identity::sessions::{Browser, Requirement};
use crate::platform::flows::{self, Flow};
use crate::platform::keys::hash;

/// Who a provider says this is. Accounts see nothing else of it.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub provider: String,
    pub issuer: String,
    pub subject: String,
    pub email: Option<Email>,
    pub email_verified: bool,
    pub name: Option<String>,
    /// When the person last proved who they are there, if it says.
    pub proved_at: Option<Time>,
}

impl Identity {
    pub fn label<'a>(&'a self, app: &'a App) -> &'a str {
        app.config.provider_label(&self.provider)
    }
}

pub enum Intent<'a> {
    SignIn,
    /// The provider is asked not to wave the person through.
    SignInAfresh,
    Link(&'a Browser),
}

#[derive(Serialize, Deserialize)]
pub struct AuthorizationRequest {
    provider: String,
    verifier: Secret,
    nonce: Secret,
    linking_session: Option<String>,
    pub next: String,
}

impl AuthorizationRequest {
    pub fn is_for_linking(&self) -> bool {
        self.linking_session.is_some()
    }
}

impl Flow for AuthorizationRequest {
    const KIND: &'static str = "trip to a provider";
}

/// The parameters that the provider sends the browser back with.
pub struct Callback<'a> {
    pub code: &'a str,
    pub error: &'a str,
    pub issuer: &'a str,
}

pub fn named<'a>(app: &'a App, id: &str) -> Result<&'a Provider> {
    app.config
        .provider(id)
        .ok_or_else(|| Error::not_found("That way of signing in isn't offered here."))
}

pub fn redirect_uri(app: &App, provider: &Provider) -> String {
    format!("{}/auth/callback/{}", app.origin, provider.id)
}

/// Gives the provider's page to send the browser to.
pub async fn authorize(
    app: &App,
    ctx: &BrowserContext,
    provider: &Provider,
    intent: Intent<'_>,
    next: &str,
) -> Result<Url> {
    let linking_session = match intent {
        Intent::Link(browser) => browser
            .check(app, Requirement::RecentSignIn, ctx.request.now)
            .map(|()| Some(browser.session_id.clone()))?,
        Intent::SignIn | Intent::SignInAfresh => None,
    };
    let authorization = AuthorizationRequest {
        provider: provider.id.clone(),
        verifier: random::token("")?,
        nonce: random::token("")?,
        linking_session,
        next: next.into(),
    };
    let afresh = matches!(intent, Intent::SignInAfresh);
    let mut url = match provider.kind {
        ProviderKind::Github => github::authorization_url(provider, afresh)?,
        ProviderKind::Oidc => {
            oidc::authorization_url(app, provider, &authorization.nonce, afresh).await?
        }
    };
    let challenge = BASE64URL_NOPAD.encode(&hash(authorization.verifier.expose()));
    let state = flows::start(app, ctx, authorization).await?;
    url.query_pairs_mut().extend_pairs([
        ("response_type", "code"),
        ("client_id", &provider.client_id),
        ("redirect_uri", &redirect_uri(app, provider)),
        ("state", &state),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
    ]);
    Ok(url)
}

/// Ends the trip that `state` names. It must have left from this browser, to this provider.
pub async fn take_request(
    app: &App,
    ctx: &BrowserContext,
    provider: &Provider,
    state: &str,
) -> Result<AuthorizationRequest> {
    let authorization: AuthorizationRequest = flows::take_alone(app, ctx, state).await?;
    if authorization.provider == provider.id {
        Ok(authorization)
    } else {
        Err(Refusal::Stale.into())
    }
}

pub async fn arrive(
    app: &App,
    ctx: &BrowserContext,
    provider: &Provider,
    authorization: &AuthorizationRequest,
    callback: &Callback<'_>,
) -> Result<Step> {
    let identity = match (callback.error, provider.kind) {
        ("", ProviderKind::Github) => {
            github::identify(app, provider, authorization, callback.code).await
        }
        ("", ProviderKind::Oidc) => oidc::identify(app, provider, authorization, callback).await,
        ("access_denied", _) => Err(Error::forbidden(format!(
            "Signing in with {} was cancelled. Try again, or choose another way.",
            provider.label()
        ))),
        (error, _) => Err(Error::outside(
            provider.label(),
            format!("it sent the browser back with `{error}`"),
        )),
    };
    if identity.is_err() {
        note_free_failure(app, ctx, None, provider.label()).await?;
    }
    let Some(session_id) = &authorization.linking_session else {
        return identities::sign_in(app, ctx, identity?, &authorization.next).await;
    };
    let browser = Browser::still_in(app, ctx, session_id).await?;
    identities::link(app, &ctx.request, &browser, &identity?).await?;
    Ok(Step::Linked { next: authorization.next.clone() })
}

#[derive(Deserialize)]
struct Tokens {
    access_token: Secret,
    id_token: Option<Secret>,
}

async fn redeem(app: &App, provider: &Provider, code: &str, verifier: &Secret) -> Result<Reply> {
    let redirect_uri = redirect_uri(app, provider);
    let form = vec![
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", &redirect_uri),
        ("code_verifier", verifier.expose()),
    ];
    let request = match provider.kind {
        ProviderKind::Github => github::token_request(app, provider, form)?,
        ProviderKind::Oidc => oidc::token_request(app, provider, form).await?,
    };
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

async fn tokens(
    app: &App,
    provider: &Provider,
    authorization: &AuthorizationRequest,
    code: &str,
) -> Result<Tokens> {
    let reply = redeem(app, provider, code, &authorization.verifier).await?;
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

/// Tests the settings by redeeming a made-up code: only the code itself should be refused.
pub async fn check(app: &App, provider: &Provider) -> Result<()> {
    let made_up = random::token("")?;
    let reply = redeem(app, provider, made_up.expose(), &made_up).await?;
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
