//! Signing in, signing up, and getting back in.

use askama::Template;
use axum::Json;
use axum::response::{IntoResponse, Response};

use super::card::{Card, Field, PasskeyButton};
use super::page::{Frame, Page, to};
use crate::base::error::Result;
use crate::identity::accounts::{self, password};
use crate::identity::factors::passkeys::{self, Assertion};
use crate::identity::factors::{self, FactorResponse};
use crate::identity::login::{Link, State};
use crate::identity::providers::links;
use crate::identity::sessions::{self, Which};
use crate::platform::flows;
use crate::workflows::sign_in::mailed_code::{MailedCode, Purpose};
use crate::workflows::sign_in::{self, AwaitingFactor, MayReset};

#[derive(Template)]
#[template(path = "login.html")]
struct Login<'a> {
    page: &'a Page,
    intro: &'a str,
    error: Option<&'a str>,
    /// Labels and links.
    providers: Vec<(&'a str, String)>,
    fields: Vec<Field>,
    passkey: Option<PasskeyButton>,
}

pub fn show_login(page: &Page, error: Option<&str>) -> Result<Response> {
    let config = &page.app().config;
    let intro = match page.next() {
        next if next.path().starts_with("/link?") => {
            "That address already has an account. \
             Sign in to it the way you did before, to connect the two."
        }
        _ if page.has("again") => "To keep your account safe, sign in again before this change.",
        next if next.is_onboard() => "Sign in to connect your terminal.",
        _ => "",
    };
    let afresh = if page.has("again") || page.has("switch") { "&again=1" } else { "" };
    let providers = config.providers.iter().map(|provider| {
        (provider.label(), page.onward(&format!("/auth/start/{}", provider.id)) + afresh)
    });
    let login = Login {
        page,
        intro,
        error,
        providers: providers.collect(),
        fields: vec![Field::email("Email", page.typed("email")), Field::password()],
        passkey: passkeys::are_possible(page.app()).then(|| use_passkey("Use a passkey", "")),
    };
    page.render(Frame { title: "Sign in", ..Frame::default() }, &login)
}

fn use_passkey(label: &'static str, flow: &str) -> PasskeyButton {
    PasskeyButton {
        label,
        ceremony: "get",
        challenge_url: format!("/passkey?flow={flow}"),
        named: false,
    }
}

pub fn assertion(page: &Page) -> Assertion<'_> {
    Assertion { challenge: page.get("challenge"), credential: page.get("credential") }
}

pub async fn login(page: Page) -> Result<Response> {
    let (app, ctx, next) = (page.app(), &page.ctx, page.next());
    if !page.is_post
        && (!is_worth_signing_in(&page).await?
            || (!page.has("again") && page.signed_in().await?.is_some()))
    {
        return to(next.path());
    }
    page.form_with(|error| show_login(&page, error), async {
        page.go(match page.has("credential") {
            true => sign_in::with_passkey(app, ctx, &assertion(&page), next.path()).await?,
            false => {
                sign_in::with_password(
                    app,
                    ctx,
                    page.get("email"),
                    &page.secret("password"),
                    next.path(),
                )
                .await?
            }
        })
    })
    .await
}

/// A link that is no good says so at once, not after the person has signed in.
async fn is_worth_signing_in(page: &Page) -> Result<bool> {
    let now = page.request().now;
    Ok(!page.has("auth_code")
        || matches!(
            super::onboard::link(page).await?,
            Link::To(login) if login.state(now) == State::Pending
        ))
}

pub async fn sign_up(page: Page) -> Result<Response> {
    password::require_enabled(page.app())?;
    let card = Card::new("Create your account")
        .text("We'll mail you a code to confirm the address.")
        .field(Field {
            autocomplete: "name",
            optional: true,
            ..Field::text("name", "Name", page.typed("name"))
        })
        .field(Field::email("Email", page.typed("email")))
        .field(Field::new_password("Password"))
        .button("Create account")
        .link("Sign in instead", page.onward("/login"));
    page.form(card, async {
        let (email, name, password) =
            (page.get("email"), page.get("name"), page.secret("password"));
        page.go(sign_in::sign_up(page.app(), &page.ctx, email, name, &password, page.next().path())
            .await?)
    })
    .await
}

pub async fn forgot(page: Page) -> Result<Response> {
    password::require_enabled(page.app())?;
    let card = Card::new("Reset your password")
        .text("We'll mail you a code that lets you choose a new one.")
        .field(Field::email("Email", page.typed("email")))
        .button("Send code")
        .link("Back to sign in", page.onward("/login"));
    page.form(card, async {
        page.go(sign_in::forgot_password(
            page.app(),
            &page.ctx,
            page.get("email"),
            page.next().path(),
        )
        .await?)
    })
    .await
}

pub async fn verify(page: Page) -> Result<Response> {
    let (app, flow) = (page.app(), page.get("flow"));
    let mailed: MailedCode = flows::read(app, &page.ctx, flow).await?;
    let start = match mailed.purpose {
        Purpose::SignUp { .. } => "/signup",
        Purpose::Reset(_) => "/forgot",
        Purpose::Provider(_) => "/login",
        Purpose::ChangeEmail { .. } => "/account/email",
    };
    let card = Card::new("Check your mail")
        .text(format!(
            "We sent a message to {}. Enter the code from it here, within ten minutes. \
             It is not the code that a terminal shows.",
            mailed.email
        ))
        .field(Field::code(""))
        .button("Continue")
        .link("Ask for a new code", page.onward(start));
    page.form(card, async {
        page.go(sign_in::enter_code(app, &page.ctx, flow, page.get("code")).await?)
    })
    .await
}

pub async fn second_factor(page: Page) -> Result<Response> {
    let (app, flow) = (page.app(), page.get("flow"));
    let AwaitingFactor(proven) = flows::read(app, &page.ctx, flow).await?;
    let factors = factors::summary(app, &proven.account_id).await?;
    let card = Card::new("Confirm it's you")
        .text(match factors.authenticator_app {
            true => "Enter the code from your authenticator app, or one of your recovery codes.",
            false => "Use your passkey, or enter one of your recovery codes.",
        })
        .field(Field::code(""))
        .button("Continue")
        .passkey((!factors.passkeys.is_empty()).then(|| use_passkey("Use a passkey", flow)))
        .link("Back to sign in", page.onward("/login"));
    let response = if page.has("credential") {
        FactorResponse::Passkey(assertion(&page))
    } else {
        FactorResponse::Code(page.get("code"))
    };
    page.form(card, async {
        page.go(sign_in::with_second_factor(app, &page.ctx, flow, response).await?)
    })
    .await
}

pub async fn passkey_challenge(page: Page) -> Result<Response> {
    let account_id = match page.get("flow") {
        "" => None,
        flow => {
            Some(flows::read::<AwaitingFactor>(page.app(), &page.ctx, flow).await?.0.account_id)
        }
    };
    Ok(Json(passkeys::challenge(page.app(), &page.ctx, account_id.as_deref()).await?)
        .into_response())
}

pub async fn reset(page: Page) -> Result<Response> {
    let (app, flow) = (page.app(), page.get("flow"));
    let MayReset(proven) = flows::read(app, &page.ctx, flow).await?;
    let linked =
        links::added_later(&app.db, &accounts::get(app, &proven.account_id).await?).await?;
    let linked: Vec<_> = linked
        .iter()
        .map(|linked| {
            format!(
                "{} (connected {})",
                app.config.provider_label(&linked.provider),
                linked.created_at.date()
            )
        })
        .collect();
    let mut card = Card::new("Choose a new password")
        .text("This signs you out everywhere else, and revokes your API tokens.")
        .field(Field::new_password("New password"))
        .button("Save password");
    if !linked.is_empty() {
        card = card.field(Field::checkbox(
            "disconnect",
            format!("Also disconnect {}, in case that wasn't me", linked.join(", ")),
        ));
    }
    page.form(card, async {
        page.go(sign_in::reset_password(
            app,
            &page.ctx,
            flow,
            &page.secret("password"),
            page.has("disconnect"),
        )
        .await?)
    })
    .await
}

pub async fn log_out(page: Page) -> Result<Response> {
    if let Some(browser) = page.signed_in().await? {
        let own = Which::Own(&browser.session_id);
        sessions::revoke(page.app(), page.request(), &browser.account.id, own).await?;
    }
    page.with_session(None, &(page.onward("/login") + "&switch=1"))
}
