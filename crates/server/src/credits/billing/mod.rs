//! Subscriptions through Stripe. No login or check ever waits for it: its events only queue a
//! fresh read, and overage leaves through the same queue.

mod checkout;
mod customer;
mod job;
mod overage;
mod signature;
mod stripe;
mod sync;

pub use checkout::{checkout, portal};
pub use customer::{Customer, customer_of};
pub use overage::queue_all_overage;
pub use stripe::Stripe;

use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::credits::Credits;
use crate::identity::accounts;
use crate::platform::db::Tx;
use crate::platform::queue;
use customer::account_of;
use job::StripeJob;
use overage::take_report;

pub fn sells_plans(credits: &Credits) -> bool {
    credits.config.stripe.is_some()
        && credits.config.plans.values().any(|plan| plan.stripe_price.is_some())
}

/// Where an account can buy a plan. The id lets the page notice a browser that is someone else's.
pub fn upgrade_url(credits: &Credits, account_id: &str) -> String {
    format!("{}/account/upgrade?user={account_id}", credits.origin)
}

/// Verifies an event and durably queues a read of its customer. Its contents are not believed.
pub async fn receive_event(
    credits: &Credits,
    signature: &str,
    body: &[u8],
    now: Time,
) -> Result<()> {
    let settings = credits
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
    let Some(account_id) = account_of(credits, customer_id).await? else { return Ok(()) };
    let tx = credits.db.begin().await?;
    queue::push(credits, &tx, StripeJob::Sync { account_id }, now).await?;
    Ok(tx.commit().await?)
}

pub async fn note_new_email(
    credits: &Credits,
    tx: &Tx<'_>,
    account_id: &str,
    now: Time,
) -> Result<()> {
    match customer_of(tx, account_id).await? {
        Some(_) => {
            queue::push(credits, tx, StripeJob::Readdress { account_id: account_id.into() }, now)
                .await
        }
        None => Ok(()),
    }
}

/// Part of deleting an account.
pub async fn close(credits: &Credits, tx: &Tx<'_>, account_id: &str, now: Time) -> Result<()> {
    let Some(customer) = customer_of(tx, account_id).await? else { return Ok(()) };
    let last_report = take_report(credits, tx, account_id, now).await?;
    let checkout_id = customer.open_checkout(credits, now)?.map(|checkout| checkout.id);
    queue::push(
        credits,
        tx,
        StripeJob::Close { customer_id: customer.id, checkout_id, last_report },
        now,
    )
    .await
}

pub async fn run_job(credits: &Credits, job: StripeJob) -> Result<()> {
    let stripe = Stripe::of(credits)?;
    match job {
        StripeJob::Sync { account_id } | StripeJob::Recheck { account_id } => {
            sync::sync(credits, &account_id).await
        }
        StripeJob::Report { customer_id, report } => stripe.report(&customer_id, &report).await,
        StripeJob::Readdress { account_id } => match (
            customer_of(&credits.db, &account_id).await?,
            accounts::find(&credits.db, &account_id).await?,
        ) {
            (Some(customer), Some(account)) => stripe.set_email(&customer.id, &account.email).await,
            _ => Ok(()),
        },
        StripeJob::Close { customer_id, checkout_id, last_report } => {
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
