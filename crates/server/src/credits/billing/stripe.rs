//! The few calls to Stripe's API that doorbell makes.

use reqwest::{Method, RequestBuilder, StatusCode};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::config::{self, Plan};
use crate::base::error::{Error, Result};
use crate::base::outbound::{self, Reply};
use crate::identity::accounts::Account;
use crate::platform::Platform;

const VERSION: &str = "2026-07-29.dahlia";
const MAX_PAGES: usize = 10;

pub struct Stripe<'a> {
    platform: &'a Platform,
    settings: &'a config::Stripe,
}

#[derive(Deserialize)]
pub struct Identified {
    pub id: String,
}

#[derive(Deserialize)]
pub struct Page {
    pub id: String,
    pub url: String,
}

#[derive(Deserialize)]
pub struct List<T> {
    pub data: Vec<T>,
    #[serde(default)]
    has_more: bool,
}

#[derive(Deserialize)]
pub struct Subscription {
    pub id: String,
    pub status: String,
    pub items: List<Item>,
    #[serde(default)]
    metadata: Sale,
    /// Here before API version 2025-03-31, and on the items since.
    #[serde(flatten)]
    pub period: Period,
}

/// What Checkout sold.
#[derive(Default, Deserialize)]
struct Sale {
    doorbell_plan: Option<String>,
    doorbell_price: Option<String>,
}

#[derive(Deserialize)]
pub struct Item {
    pub price: Identified,
    #[serde(flatten)]
    pub period: Period,
}

#[derive(Deserialize)]
pub struct Period {
    current_period_start: Option<i64>,
    current_period_end: Option<i64>,
}

impl Subscription {
    pub fn item(&self, price: &str) -> Option<&Item> {
        self.items.data.iter().find(|item| item.price.id == price)
    }

    /// The plan that this was sold as, while it still has the price that it was sold at.
    pub fn sold_as(&self) -> Option<&str> {
        self.item(self.metadata.doorbell_price.as_ref()?)?;
        self.metadata.doorbell_plan.as_deref()
    }
}

/// A meter event. Its identifier lets Stripe ignore a repeat.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub meter_event: String,
    pub credits: i64,
    pub identifier: String,
    pub at: Time,
}

impl Period {
    pub fn times(&self) -> Option<(Time, Time)> {
        Some((
            Time::from_seconds(self.current_period_start?),
            Time::from_seconds(self.current_period_end?),
        ))
    }
}

impl<'a> Stripe<'a> {
    pub fn of(platform: &'a Platform) -> Result<Self> {
        let settings = platform
            .config
            .stripe
            .as_ref()
            .ok_or_else(|| Error::not_found("Plans are not sold on this server."))?;
        Ok(Self { platform, settings })
    }

    pub async fn create_customer(&self, account: &Account, now: Time) -> Result<String> {
        let form = [("email", &account.email), ("metadata[doorbell_account]", &account.id)];
        // A retry after a lost reply gets the same customer. The key changes now and then, since
        // Stripe would replay a failure too.
        let key = format!("doorbell-customer-{}-{}", account.id, now.seconds() / 600);
        let request =
            self.request(Method::POST, "customers")?.header("Idempotency-Key", key).form(&form);
        Ok(call::<Identified>(request).await?.id)
    }

    pub async fn set_email(&self, customer_id: &str, email: &str) -> Result<()> {
        call::<IgnoredAny>(
            self.request(Method::POST, &format!("customers/{customer_id}"))?
                .form(&[("email", email)]),
        )
        .await
        .map(drop)
    }

    pub async fn create_checkout(
        &self,
        customer_id: &str,
        account_id: &str,
        (plan_name, plan): (&str, &Plan),
        expires_at: Time,
    ) -> Result<Page> {
        let (back, expires_at) =
            (format!("{}/account", self.platform.origin), expires_at.seconds().to_string());
        let paid = format!("{back}?done=paid");
        let price = plan.stripe_price.as_deref().unwrap_or_default();
        let mut form = vec![
            ("mode", "subscription"),
            ("customer", customer_id),
            ("client_reference_id", account_id),
            ("subscription_data[metadata][doorbell_account]", account_id),
            ("subscription_data[metadata][doorbell_plan]", plan_name),
            ("subscription_data[metadata][doorbell_price]", price),
            ("line_items[0][price]", price),
            ("line_items[0][quantity]", "1"),
            ("success_url", &paid),
            ("cancel_url", &back),
            ("expires_at", &expires_at),
        ];
        form.extend(
            plan.overage
                .iter()
                .map(|overage| ("line_items[1][price]", overage.stripe_price.as_str())),
        );
        call(self.request(Method::POST, "checkout/sessions")?.form(&form)).await
    }

    /// Succeeds also if the page is no longer open.
    pub async fn expire_checkout(&self, id: &str) -> Result<()> {
        let reply = outbound::send(
            "Stripe",
            self.request(Method::POST, &format!("checkout/sessions/{id}/expire"))?,
        )
        .await?;
        if matches!(reply.status, StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND) {
            return Ok(());
        }
        read::<IgnoredAny>(&reply).map(drop)
    }

    pub async fn create_portal(&self, customer_id: &str) -> Result<String> {
        let form = [
            ("customer", customer_id),
            ("return_url", &format!("{}/account", self.platform.origin)),
        ];
        Ok(call::<Page>(self.request(Method::POST, "billing_portal/sessions")?.form(&form))
            .await?
            .url)
    }

    /// Those that haven't ended.
    pub async fn subscriptions(&self, customer_id: &str) -> Result<Vec<Subscription>> {
        let mut all: Vec<Subscription> = Vec::new();
        for _ in 0..MAX_PAGES {
            let mut query = vec![("customer", customer_id), ("limit", "100")];
            query.extend(all.last().map(|last| ("starting_after", last.id.as_str())));
            let page: List<Subscription> =
                call(self.request(Method::GET, "subscriptions")?.query(&query)).await?;
            all.extend(page.data);
            if !page.has_more {
                break;
            }
        }
        all.retain(|subscription| {
            !matches!(subscription.status.as_str(), "canceled" | "incomplete_expired")
        });
        Ok(all)
    }

    /// Ends a subscription now, with a last invoice for its metered use.
    pub async fn cancel(&self, subscription_id: &str) -> Result<()> {
        let request = self.request(Method::DELETE, &format!("subscriptions/{subscription_id}"))?;
        call::<IgnoredAny>(request.query(&[("invoice_now", "true")])).await.map(drop)
    }

    pub async fn report(&self, customer_id: &str, report: &Report) -> Result<()> {
        taken(&self.send_report(customer_id, report).await?)
    }

    /// Gives up on a report that Stripe refuses, since waiting for it would hold up a cancellation.
    pub async fn report_last(&self, customer_id: &str, report: &Report) -> Result<()> {
        let reply = self.send_report(customer_id, report).await?;
        let may_pass = matches!(
            reply.status,
            StatusCode::CONFLICT | StatusCode::TOO_MANY_REQUESTS | StatusCode::UNAUTHORIZED
        );
        match taken(&reply) {
            Err(error) if reply.status.is_client_error() && !may_pass => {
                tracing::error!(customer_id, report.credits, %error, "overage goes unbilled");
                Ok(())
            }
            outcome => outcome,
        }
    }

    async fn send_report(&self, customer_id: &str, report: &Report) -> Result<Reply> {
        let Report { meter_event, credits, identifier, at } = report;
        let form = [
            ("event_name", meter_event.as_str()),
            ("payload[stripe_customer_id]", customer_id),
            ("payload[value]", &credits.to_string()),
            ("identifier", identifier),
            ("timestamp", &at.seconds().to_string()),
        ];
        outbound::send("Stripe", self.request(Method::POST, "billing/meter_events")?.form(&form))
            .await
    }

    /// Fails unless the key works and can see this price.
    pub async fn check_price(&self, price: &str) -> Result<()> {
        call::<Identified>(self.request(Method::GET, &format!("prices/{price}"))?).await.map(drop)
    }

    pub async fn check_key(&self) -> Result<()> {
        call::<IgnoredAny>(self.request(Method::GET, "subscriptions?limit=1")?).await.map(drop)
    }

    fn request(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        let url = format!("{}/v1/{path}", self.settings.api_url.trim_end_matches('/'));
        Ok(self
            .platform
            .outbound
            .request(method, &url)?
            .bearer_auth(self.settings.secret_key.expose())
            .header("Stripe-Version", VERSION))
    }
}

async fn call<T: DeserializeOwned>(request: RequestBuilder) -> Result<T> {
    read(&outbound::send("Stripe", request).await?)
}

fn read<T: DeserializeOwned>(reply: &Reply) -> Result<T> {
    match reply.status {
        // Stripe's own message quotes part of the key.
        StatusCode::UNAUTHORIZED => Err(Error::outside("Stripe", "it refused `stripe.secret_key`")),
        status if status.is_client_error() => {
            Err(Error::outside("Stripe", format!("{status}: {}", complaint(reply))))
        }
        _ => reply.json(),
    }
}

/// A meter event that Stripe already has was taken too.
fn taken(reply: &Reply) -> Result<()> {
    if reply.status == StatusCode::BAD_REQUEST
        && complaint(reply).contains("already exists with identifier")
    {
        return Ok(());
    }
    read::<IgnoredAny>(reply).map(drop)
}

fn complaint(reply: &Reply) -> String {
    let body: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    body.pointer("/error/message")
        .and_then(serde_json::Value::as_str)
        .unwrap_or_default()
        .to_owned()
}
