//! Subscriptions through Stripe. No login or check ever waits for it: its events only queue a
//! fresh read, and overage leaves through the same queue.

mod checkout;
mod signature;
mod stripe;
mod sync;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use checkout::{checkout, portal};
pub use stripe::Stripe;

use crate::app::App;
use crate::base::clock::{DAY, Time};
use crate::base::error::{Error, Result};
use crate::base::random;
use crate::credits::quota::{self, Unreported};
use crate::identity::accounts;
use crate::platform::db::{Source, Tx, record, sql};
use crate::platform::queue::{self, Job};
use stripe::Report;

record! {
    pub struct Customer {
        account_id: String,
        id: String,
        /// Stripe's word for the subscription that counts, if there is one that hasn't ended.
        pub status: Option<String>,
        checkout: Option<Vec<u8>>,
    }
}

impl Customer {
    pub fn payment_failed(&self) -> bool {
        matches!(self.status.as_deref(), Some("past_due" | "unpaid" | "incomplete"))
    }
}

pub async fn customer_of(source: &impl Source, account_id: &str) -> Result<Option<Customer>> {
    let select =
        "SELECT account_id, customer_id, status, checkout FROM customers WHERE account_id = $1";
    Ok(sql!(select, account_id).optional(source).await?)
}

async fn account_of(app: &App, customer_id: &str) -> Result<Option<String>> {
    Ok(sql!("SELECT account_id FROM customers WHERE customer_id = $1", customer_id)
        .optional(&app.db)
        .await?)
}

pub fn sells_plans(app: &App) -> bool {
    app.config.stripe.is_some() && app.config.plans.values().any(|plan| plan.stripe_price.is_some())
}

#[derive(Serialize, Deserialize)]
pub enum StripeJob {
    /// Read the account's subscriptions, because an event said to.
    Sync {
        account_id: String,
    },
    /// The same, at a time when an event may have been missed.
    Recheck {
        account_id: String,
    },
    Report {
        customer_id: String,
        report: Report,
    },
    /// Send invoices to the account's present address.
    Readdress {
        account_id: String,
    },
    /// End all that a deleted account was paying for.
    Close {
        customer_id: String,
        checkout_id: Option<String>,
        last_report: Option<Report>,
    },
}

impl Job for StripeJob {
    const QUEUE: &'static str = "stripe";

    /// Stripe takes meter events for 35 days.
    fn lifetime(&self) -> Duration {
        34 * DAY
    }

    fn name(&self, due: Time) -> Option<String> {
        match self {
            Self::Recheck { account_id } => Some(format!("recheck {account_id} {}", due.seconds())),
            _ => None,
        }
    }

    async fn run(self, app: &App) -> Result<()> {
        let stripe = Stripe::of(app)?;
        match self {
            Self::Sync { account_id } | Self::Recheck { account_id } => {
                sync::sync(app, &account_id).await
            }
            Self::Report { customer_id, report } => stripe.report(&customer_id, &report).await,
            Self::Readdress { account_id } => match (
                customer_of(&app.db, &account_id).await?,
                accounts::find(&app.db, &account_id).await?,
            ) {
                (Some(customer), Some(account)) => {
                    stripe.set_email(&customer.id, &account.email).await
                }
                _ => Ok(()),
            },
            Self::Close { customer_id, checkout_id, last_report } => {
                // First, so that the last invoice can carry it.
                if let Some(report) = last_report {
                    stripe.report_last(&customer_id, &report).await?;
                }
                if let Some(id) = checkout_id {
                    stripe.expire_checkout(&id).await?;
                }
                for subscription in stripe.subscriptions(&customer_id).await? {
                    stripe.cancel(&subscription.id).await?;
                }
                Ok(())
            }
        }
    }
}

/// Verifies an event and durably queues a read of its customer. Its contents are not believed.
pub async fn receive_event(app: &App, signature: &str, body: &[u8], now: Time) -> Result<()> {
    let settings = app
        .config
        .stripe
        .as_ref()
        .ok_or_else(|| Error::not_found("This server has no `[stripe]` settings."))?;
    signature::verify(settings.webhook_secret.expose(), signature, body, now)?;
    let event: serde_json::Value =
        serde_json::from_slice(body).map_err(|_| Error::invalid("The event is not JSON."))?;
    let object = |pointer| event.pointer(pointer).and_then(serde_json::Value::as_str);
    let Some(customer_id) = object("/data/object/customer").or(object("/data/object/id")) else {
        return Ok(());
    };
    let Some(account_id) = account_of(app, customer_id).await? else { return Ok(()) };
    let tx = app.db.begin().await?;
    queue::push(app, &tx, StripeJob::Sync { account_id }, now).await?;
    Ok(tx.commit().await?)
}

pub async fn queue_all_overage(app: &App) -> Result<()> {
    for account_id in quota::with_unreported(app).await? {
        let tx = app.db.begin().await?;
        queue_overage(app, &tx, &account_id, app.now()).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// The credits leave the meter in the commit that queues them.
async fn queue_overage(app: &App, tx: &Tx<'_>, account_id: &str, now: Time) -> Result<()> {
    match (take_report(app, tx, account_id, now).await?, customer_of(tx, account_id).await?) {
        (Some(report), Some(customer)) => {
            queue::push(app, tx, StripeJob::Report { customer_id: customer.id, report }, now).await
        }
        _ => Ok(()),
    }
}

async fn take_report(
    app: &App,
    tx: &Tx<'_>,
    account_id: &str,
    now: Time,
) -> Result<Option<Report>> {
    let Some(Unreported { plan, credits, at }) =
        quota::take_unreported(tx, account_id, now).await?
    else {
        return Ok(None);
    };
    let Some(overage) = app.config.plans.get(&plan).and_then(|plan| plan.overage.as_ref()) else {
        tracing::warn!(
            account_id,
            plan,
            credits,
            "overage goes unbilled: the plan no longer has a meter"
        );
        return Ok(None);
    };
    Ok(Some(Report {
        meter_event: overage.meter_event.clone(),
        credits,
        identifier: random::id("use", now)?,
        at,
    }))
}

pub async fn note_new_email(app: &App, tx: &Tx<'_>, account_id: &str, now: Time) -> Result<()> {
    match customer_of(tx, account_id).await? {
        Some(_) => {
            queue::push(app, tx, StripeJob::Readdress { account_id: account_id.into() }, now).await
        }
        None => Ok(()),
    }
}

/// Part of deleting an account.
pub async fn close(app: &App, tx: &Tx<'_>, account_id: &str, now: Time) -> Result<()> {
    let Some(customer) = customer_of(tx, account_id).await? else { return Ok(()) };
    let last_report = take_report(app, tx, account_id, now).await?;
    let checkout_id = customer.open_checkout(app, now)?.map(|checkout| checkout.id);
    queue::push(
        app,
        tx,
        StripeJob::Close { customer_id: customer.id, checkout_id, last_report },
        now,
    )
    .await
}
