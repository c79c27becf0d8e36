//! Choosing a plan, capping the bill, and the way to Stripe.

use askama::Template;
use axum::response::Response;
use doorbell_protocol::text::trim_pasted;

use super::card::{Card, Field};
use super::page::{Frame, Page, to};
use super::widgets::number;
use crate::base::config::Plan;
use crate::base::error::{Error, Result};
use crate::base::text::whole_number;
use crate::credits::{billing, quota};
use crate::identity::sessions::{Browser, Requirement};
use crate::workflows::owner;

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
    let meter = quota::meter(app, &browser.account.id, page.request().now).await?;
    let (current, _) = meter.plan(&app.config);
    let mut plans: Vec<_> =
        app.config.plans.iter().filter(|(_, plan)| plan.stripe_price.is_some()).collect();
    plans.sort_by_key(|(_, plan)| plan.credits);
    let is_other_account = page.has("user") && page.get("user") != browser.account.id;
    let show = |error: Option<&str>| {
        let plans =
            Plans { page: &page, browser: &browser, current, plans, is_other_account, error };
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

pub async fn cap(page: Page) -> Result<Response> {
    let (app, browser) = (page.app(), page.browser(Requirement::SignIn).await?);
    let card = Card::new("Your spending cap")
        .text("The most credits that you can be billed for in a period. Leave it empty for no cap.")
        .field(Field { optional: true, ..Field::text("cap", "Spending cap", page.typed("cap")) })
        .button("Save cap")
        .link("Cancel", "/account");
    page.form(card, async {
        let not_a_number = || Error::invalid("Give a whole number of credits, like 5000.");
        let typed = Some(trim_pasted(page.get("cap"))).filter(|typed| !typed.is_empty());
        let cap = typed.map(|typed| whole_number(typed).ok_or_else(not_a_number)).transpose()?;
        owner::set_spending_cap(app, page.request(), &browser, cap).await?;
        to(if cap.is_some() { "/account?done=cap" } else { "/account?done=uncapped" })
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
