//! Choosing a plan, and the way to Stripe.

use askama::Template;
use axum::response::Response;

use super::card::Card;
use super::page::{Frame, Page};
use super::widgets::number;
use crate::base::config::Plan;
use crate::base::error::{Error, Result};
use crate::credits::{billing, quota};
use crate::identity::sessions::{Browser, Requirement};

#[derive(Template)]
#[template(path = "upgrade.html")]
struct Plans<'a> {
    page: &'a Page,
    browser: &'a Browser,
    current: &'a str,
    plans: Vec<(&'a String, &'a Plan)>,
    /// The terminal that opened this page is signed in to another account.
    is_other_account: bool,
    error: Option<&'a str>,
}

pub async fn upgrade(page: Page) -> Result<Response> {
    let (app, browser) = (page.app(), page.browser(Requirement::SignIn).await?);
    if !billing::sells_plans(app) {
        return Err(Error::not_found(
            "Plans are not sold here. Ask whoever runs this service for more credits.",
        ));
    }
    let current = quota::allowance(app, &browser.account.id, page.request().now).await?.plan;
    let mut plans: Vec<_> =
        app.config.plans.iter().filter(|(_, plan)| plan.stripe_price.is_some()).collect();
    plans.sort_by_key(|(_, plan)| plan.credits);
    let is_other_account = page.has("user") && page.get("user") != browser.account.id;
    let show = |error: Option<&str>| {
        let plans = Plans {
            page: &page,
            browser: &browser,
            current: &current,
            plans,
            is_other_account,
            error,
        };
        page.render(Frame { title: "Choose a plan", ..Frame::default() }, &plans)
    };
    page.form_with(show, async {
        to_stripe(
            &page,
            &billing::checkout(app, &browser.account, page.get("plan"), page.request().now).await?,
        )
    })
    .await
}

pub async fn portal(page: Page) -> Result<Response> {
    to_stripe(
        &page,
        &billing::portal(page.app(), &page.browser(Requirement::SignIn).await?.account).await?,
    )
}

fn to_stripe(page: &Page, url: &str) -> Result<Response> {
    page.show(Card::leaving("Taking you to Stripe", url))
}
