//! Setting up and removing second factors.

use axum::Json;
use axum::response::{IntoResponse, Response};

use super::card::{Card, Field, Mark, PasskeyButton};
use super::page::{Page, to};
use super::sign_in::assertion;
use crate::base::error::Result;
use crate::identity::factors::totp::{self, Setup};
use crate::identity::factors::{passkeys, recovery};
use crate::identity::sessions::Requirement;
use crate::workflows::sign_in;

pub async fn choose(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::Enrolment).await?;
    let why = match page.app().config.accounts.require_second_factor && !browser.has_factor {
        true => format!(
            "{} requires one of everyone, and {} has none yet.",
            page.product(),
            browser.account.email
        ),
        false => "With one, a stolen password is not enough to get in.".into(),
    };
    let mut card = Card::new("Set up a second factor").text(why).button("Use an authenticator app");
    if passkeys::are_possible(page.app()) {
        card = card.link("Use a passkey instead", page.onward("/account/passkey"));
    }
    let card = card.link("Use another account", page.onward("/login") + "&again=1");
    page.form(card, async {
        let flow = Setup::start(page.app(), &page.ctx, &browser).await?;
        to(&format!("{}&flow={flow}", page.onward("/account/app")))
    })
    .await
}

pub async fn app(page: Page) -> Result<Response> {
    let (browser, flow) = (page.browser(Requirement::Enrolment).await?, page.get("flow"));
    let setup = Setup::read(page.app(), &page.ctx, &browser, flow).await?;
    let card = Card::new("Set up your authenticator app")
        .text("Scan this, or type the key into the app. Then enter the code that it shows.")
        .qr(&setup.uri(page.product(), &browser.account.email))
        .values(vec![setup.typed_key()])
        .field(Field::code(""))
        .button("Turn on")
        .link("Cancel", "/account");
    page.form(card, async {
        added(&page, totp::confirm(page.app(), &page.ctx, &browser, flow, page.get("code")).await?)
    })
    .await
}

pub async fn passkey(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::Enrolment).await?;
    let button = PasskeyButton {
        label: "Create passkey",
        ceremony: "create",
        challenge_url: "/account/passkey/challenge".into(),
        named: true,
    };
    let card = Card::new("Add a passkey")
        .text(
            "It signs you in by itself, with your fingerprint, face or PIN, and becomes the second \
             factor for every other way in.",
        )
        .passkey(Some(button))
        .link("Cancel", "/account");
    page.form(card, async {
        added(
            &page,
            passkeys::register(
                page.app(),
                &page.ctx,
                &browser,
                &assertion(&page),
                page.get("name"),
            )
            .await?,
        )
    })
    .await
}

pub async fn passkey_challenge(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::Enrolment).await?;
    Ok(Json(passkeys::start_registration(page.app(), &page.ctx, &browser).await?).into_response())
}

fn added(page: &Page, recovery_codes: Vec<String>) -> Result<Response> {
    if recovery_codes.is_empty() {
        to("/account?done=added")
    } else {
        show_codes(page, recovery_codes)
    }
}

fn show_codes(page: &Page, codes: Vec<String>) -> Result<Response> {
    let card = Card::new("Save your recovery codes").mark(Mark::Done).text(
        "If you lose your second factor, each of these gets you in once. \
         Keep them somewhere safe: they won't be shown again.",
    );
    page.show(card.values(codes).link("I have saved them", page.next().path()))
}

pub async fn recovery_codes(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::RecentSignIn).await?;
    let card = Card::new("Make new recovery codes?")
        .text("The ones you have now will stop working.")
        .button("Make new codes")
        .link("Cancel", "/account");
    page.form(card, async {
        show_codes(&page, recovery::renew(page.app(), page.request(), &browser).await?)
    })
    .await
}

pub async fn remove_app(page: Page) -> Result<Response> {
    totp::remove(page.app(), page.request(), &page.browser(Requirement::RecentSignIn).await?)
        .await?;
    to("/account?done=removed")
}

pub async fn remove_passkey(page: Page) -> Result<Response> {
    sign_in::remove_passkey(
        page.app(),
        page.request(),
        &page.browser(Requirement::RecentSignIn).await?,
        page.get("id"),
    )
    .await?;
    to("/account?done=removed")
}
