//! Sending a person to Stripe's Checkout or billing portal.

use serde::{Deserialize, Serialize};

use super::job::StripeJob;
use super::sync::{exclusively, sync_under};
use super::{Customer, Stripe, customer_of};
use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::error::{Error, Result};
use crate::credits::Credits;
use crate::identity::accounts::{self, Account};
use crate::platform::db::sql;
use crate::platform::lease::Lease;
use crate::platform::queue;

/// The one Checkout page that an account has open.
#[derive(Serialize, Deserialize)]
pub struct Checkout {
    pub id: String,
    url: String,
    plan: String,
    expires_at: Time,
}

impl Customer {
    pub(super) fn open_checkout(&self, credits: &Credits, now: Time) -> Result<Option<Checkout>> {
        let checkout = self
            .checkout
            .as_ref()
            .map(|sealed| credits.vault.open::<Checkout>("checkout", sealed))
            .transpose()?;
        Ok(checkout.filter(|checkout| now < checkout.expires_at))
    }
}

/// Gives the page to go to. A second click gets the same page, and a subscriber gets the portal,
/// so nobody can end up with two subscriptions.
pub async fn checkout(
    credits: &Credits,
    account: &Account,
    plan: &str,
    now: Time,
) -> Result<String> {
    let lease = exclusively(credits, &account.id).await?;
    let url = checkout_under(credits, &lease, account, plan, now).await;
    lease.release(credits).await?;
    url
}

async fn checkout_under(
    credits: &Credits,
    lease: &Lease,
    account: &Account,
    name: &str,
    now: Time,
) -> Result<String> {
    let stripe = Stripe::of(credits)?;
    let plan = credits.config.plans.get(name).filter(|plan| plan.stripe_price.is_some());
    let plan = plan.ok_or_else(|| Error::not_found("That plan is not for sale."))?;
    let customer = match customer_of(&credits.db, &account.id).await? {
        Some(customer) => customer,
        None => create_customer(credits, lease, account, now).await?,
    };

    let mut open = customer.open_checkout(credits, now)?;
    // Closed before the read below, so that it can't be paid unseen.
    if let Some(other) =
        open.take_if(|open| open.plan != name || open.expires_at < now + 5 * MINUTE)
    {
        stripe.expire_checkout(&other.id).await?;
        credits
            .db
            .write(sql!("UPDATE customers SET checkout = NULL WHERE account_id = $1", account.id))
            .await?;
    }
    if sync_under(credits, lease, &customer).await? {
        return stripe.create_portal(&customer.id).await;
    }
    if let Some(open) = open {
        return Ok(open.url);
    }

    let expires_at = now + HOUR;
    let page = stripe.create_checkout(&customer.id, &account.id, (name, plan), expires_at).await?;
    let checkout = Checkout { id: page.id, url: page.url, plan: name.to_owned(), expires_at };
    let tx = lease.begin(credits).await?;
    accounts::lock(&tx, &account.id).await?;
    let sealed = credits.vault.seal("checkout", &checkout)?;
    sql!("UPDATE customers SET checkout = $2 WHERE account_id = $1", account.id, sealed)
        .run(&tx)
        .await?;
    // Whoever pays gets their plan even if no event arrives.
    for due in [now + 2 * MINUTE, now + 10 * MINUTE, expires_at + MINUTE] {
        queue::push(credits, &tx, StripeJob::Recheck { account_id: account.id.clone() }, due)
            .await?;
    }
    tx.commit().await?;
    Ok(checkout.url)
}

async fn create_customer(
    credits: &Credits,
    lease: &Lease,
    account: &Account,
    now: Time,
) -> Result<Customer> {
    let id = Stripe::of(credits)?.create_customer(account, now).await?;
    let tx = lease.begin(credits).await?;
    sql!("INSERT INTO customers (account_id, customer_id) VALUES ($1, $2)", account.id, id)
        .run(&tx)
        .await?;
    tx.commit().await?;
    Ok(Customer { account_id: account.id.clone(), id, status: None, checkout: None })
}

pub async fn portal(credits: &Credits, account: &Account) -> Result<String> {
    let customer = customer_of(&credits.db, &account.id).await?;
    let customer =
        customer.ok_or_else(|| Error::not_found("This account has never had a subscription."))?;
    Stripe::of(credits)?.create_portal(&customer.id).await
}
