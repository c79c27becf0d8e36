//! The changes to an account that need a recent sign-in.

use axum::http::header;
use axum::response::Response;

use super::card::{Card, Field, Mark};
use super::cookies;
use super::page::{Page, to};
use crate::base::clock::DAY;
use crate::base::error::{Error, Result};
use crate::identity::sessions::{self, Requirement};
use crate::workflows::owner;

pub async fn token(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::RecentSignIn).await?;
    let choices = [
        ("90", "In 90 days"),
        ("7", "In 7 days"),
        ("30", "In 30 days"),
        ("365", "In a year"),
        ("", "Never"),
    ];
    let card = Card::new("New API token")
        .text("For CI and servers. It spends your credits, and can't change your account.")
        .field(Field::text("name", "Name", page.typed("name")))
        .field(Field {
            kind: "select",
            choices: choices.map(|(days, label)| (days.into(), label.into())).into(),
            ..Field::text("days", "Expires", "")
        })
        .button("Create token")
        .link("Cancel", "/account");
    page.form(card, async {
        let lifetime = match page.get("days") {
            "" => None,
            days => Some(
                DAY * days
                    .parse::<u16>()
                    .map_err(|_| Error::invalid("Choose when the token expires."))?
                    .max(1)
                    .into(),
            ),
        };
        let token = sessions::create_own_api_token(
            page.app(),
            page.request(),
            &browser,
            page.get("name"),
            lifetime,
        )
        .await?;
        let card = Card::new("Your new token").text("Copy it now. It won't be shown again.");
        page.show(card.values(vec![token.expose().into()]).link("Done", "/account#tokens"))
    })
    .await
}

pub async fn password(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::RecentSignIn).await?;
    let card = Card::new(if browser.account.has_password() {
        "Change your password"
    } else {
        "Set a password"
    })
    .field(Field::new_password("New password"))
    .field(Field::checkbox("others", "Sign out everywhere else, and revoke my API tokens".into()))
    .button("Save password")
    .link("Cancel", "/account");
    page.form(card, async {
        owner::change_password(
            page.app(),
            &page.ctx,
            &browser,
            &page.secret("password"),
            page.has("others"),
        )
        .await?;
        to("/account?done=password")
    })
    .await
}

pub async fn email(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::RecentSignIn).await?;
    let card = Card::new("Change your email")
        .text(format!(
            "We'll mail a code to the new address, and tell {} of the change.",
            browser.account.email
        ))
        .field(Field::email("New email", page.typed("email")))
        .button("Send code")
        .link("Cancel", "/account");
    page.form(card, async {
        page.go(owner::change_email(page.app(), &page.ctx, &browser, page.get("email")).await?)
    })
    .await
}

pub async fn delete(page: Page) -> Result<Response> {
    let browser = page.browser(Requirement::RecentSignIn).await?;
    let card = Card::new("Delete your account?")
        .text(
            "This ends your sessions, tokens and any subscription at once, and erases your data. \
             It can't be undone.",
        )
        .text(format!("To confirm, type {}.", browser.account.email))
        .field(Field { autocomplete: "off", ..Field::email("Email", page.typed("email")) })
        .dangerous_button("Delete my account")
        .link("Cancel", "/account");
    page.form(card, async {
        owner::delete(page.app(), page.request(), &browser, page.get("email")).await?;
        let mut response = page.show(
            Card::new("Your account is deleted").mark(Mark::Done).text("You can close this tab."),
        )?;
        response
            .headers_mut()
            .append(header::SET_COOKIE, cookies::set(page.app(), cookies::SESSION, None)?);
        Ok(response)
    })
    .await
}
