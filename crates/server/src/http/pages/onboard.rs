//! Approving or denying a terminal, and what came of it.

use askama::Template;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use super::card::{Card, Field, Mark};
use super::next::Next;
use super::page::{Frame, Page, to};
use crate::base::clock::in_words;
use crate::base::error::{Error, Result};
use crate::base::net::{Distance, distance};
use crate::identity::login::{self, Decision, Link, Login, State};
use crate::identity::sessions::{Browser, Requirement};

#[derive(Template)]
#[template(path = "onboard.html")]
struct Approval<'a> {
    page: &'a Page,
    browser: &'a Browser,
    login: &'a Login,
    user_code: String,
    age: String,
    distance: Distance,
    error: Option<&'a str>,
}

pub async fn link(page: &Page) -> Result<Link> {
    login::open_link(page.app(), &Next::link_token_in(page.get("auth_code")), page.request().now)
        .await
}

pub async fn onboard(page: Page) -> Result<Response> {
    let (app, ctx) = (page.app(), page.request());
    let login = match link(&page).await? {
        Link::To(login) if login.state(ctx.now) == State::Pending => login,
        link => return outcome(&page, link, page.has("decided")).await,
    };
    let browser = page.browser(Requirement::SignIn).await?;
    let show = |error: Option<&str>| {
        let approval = Approval {
            page: &page,
            browser: &browser,
            login: &login,
            user_code: login.user_code(app).to_string(),
            age: in_words(login.created_at.until(ctx.now)),
            distance: distance(login.ip, ctx.ip),
            error,
        };
        page.render(Frame { title: "Sign in this terminal?", ..Frame::default() }, &approval)
    };
    page.form_with(show, async {
        // Another tab may have switched accounts since this page was shown.
        if page.get("account") != browser.account.id {
            return Err(Error::conflict(
                "This browser has switched accounts. Check which one this is, and choose again.",
            ));
        }
        let decision = match page.get("decision") {
            "approve" => Decision::Approve { started_it_myself: page.has("mine") },
            "deny" => Decision::Deny,
            _ => return Err(Error::invalid("Choose Approve or Deny.")),
        };
        if !login::decide(app, ctx, &browser, &login, decision).await? {
            return to(page.next().path());
        }
        let decided = format!("{}&decided=1", Next::onboard(page.get("auth_code"), None).path());
        match (page.port(), link(&page).await?) {
            (Some(port), Link::To(login))
                if let Some(proof) = login.proof_for(app, &browser.session_id, ctx.now) =>
            {
                let handover = format!("http://127.0.0.1:{port}/proof?code={proof}");
                page.show(
                    Card::leaving("Finishing in your terminal", &handover)
                        .link("Show a code to type instead", decided),
                )
            }
            _ => to(&decided),
        }
    })
    .await
}

async fn outcome(page: &Page, link: Link, just_decided: bool) -> Result<Response> {
    let (now, browser) = (page.request().now, page.signed_in().await?);
    let Link::To(login) = &link else { return no_longer(page, &link, browser.as_ref()) };
    let proof =
        browser.as_ref().and_then(|browser| login.proof_for(page.app(), &browser.session_id, now));
    let card = match (login.state(now), &browser, proof) {
        (_, _, Some(proof)) => Card::new("Type this code in your terminal")
            .text("It is the last step.")
            .values(vec![proof.to_string()])
            .warning(
                "Never send this code to anyone, or read it out. \
                 Whoever asks for it is trying to get into your account.",
            ),
        (State::Approved { by } | State::Collected { by }, Some(browser), _)
            if just_decided && by == browser.account.id =>
        {
            Card::new("You're signed in").mark(Mark::Done).text(format!(
                "Your terminal is signed in as {}. You can close this tab.",
                browser.account.email
            ))
        }
        (State::Approved { .. } | State::Collected { .. }, ..) => {
            Card::new("This link was already used").mark(Mark::Done).text(
                "This login was approved. \
                 To sign in another terminal, run the login command there.",
            )
        }
        (State::Denied, ..) => Card::new("Login denied").mark(Mark::Stop).text(
            "This login was denied, and that terminal was not signed in. \
             If that was a mistake, run the login command again.",
        ),
        (State::Pending | State::Expired, ..) => return no_longer(page, &link, browser.as_ref()),
    };
    page.show(if browser.is_some() { card.link("Your account", "/account") } else { card })
}

fn no_longer(page: &Page, link: &Link, browser: Option<&Browser>) -> Result<Response> {
    if let Link::Invalid = link {
        let card = Card::new("This link isn't valid").mark(Mark::Stop);
        let card = card.text(
            "Copy the whole link from your terminal, or run the login command again for a new one.",
        );
        return Ok((
            StatusCode::BAD_REQUEST,
            page.show(card.link("Type the code instead", "/device"))?,
        )
            .into_response());
    }
    let card = Card::new("This link has expired")
        .mark(Mark::Clock)
        .text("Run the login command again for a new one.");
    let card = match browser {
        Some(browser) => card.text(format!(
            "You are signed in here as {}, so next time is one click.",
            browser.account.email
        )),
        None => card,
    };
    Ok((StatusCode::GONE, page.show(card)?).into_response())
}

pub async fn device(page: Page) -> Result<Response> {
    let card = Card::new("Connect a terminal")
        .text("Enter the code that your terminal shows. Never enter one that somebody sent you.")
        .field(Field::code(page.typed("code")))
        .button("Continue");
    page.form(card, async {
        let browser = page.signed_in().await?;
        let link_token = login::find_by_user_code(
            page.app(),
            page.request(),
            browser.as_ref(),
            page.get("code"),
        )
        .await?;
        to(Next::onboard(&link_token, None).path())
    })
    .await
}
