//! Sending a person to Stripe's Checkout or billing portal.

use serde::{Deserialize, Serialize};

use super::sync::{exclusively, sync_under};
use super::{Customer, Stripe, StripeJob, customer_of};
use crate::app::App;
use crate::base::clock::{HOUR, MINUTE, Time};
use crate::base::error::{Error, Result};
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
    pub(super) fn open_checkout(&self, app: &App, now: Time) -> Result<Option<Checkout>> {
        let checkout = self
            .checkout
            .as_ref()
            .map(|sealed| app.vault.open::<Checkout>("checkout", sealed))
            .transpose()?;
        Ok(checkout.filter(|checkout| now < checkout.expires_at))
    }
}

/// Gives the page to go to. A second click gets the same page, and a subscriber gets the portal,
/// so nobody can end up with two subscriptions.
pub async fn checkout(app: &App, account: &Account, plan: &str, now: Time) -> Result<String> {
    let lease = exclusively(app, &account.id).await?;
    let url = checkout_under(app, &lease, account, plan, now).await;
    lease.release(app).await?;
    url
}

async fn checkout_under(
    app: &App,
    lease: &Lease,
    account: &Account,
    name: &str,
    now: Time,
) -> Result<String> {
    let stripe = Stripe::of(app)?;
    let plan = app.config.plans.get(name).filter(|plan| plan.stripe_price.is_some());
    let plan = plan.ok_or_else(|| Error::not_found("That plan is not for sale."))?;
    let customer = match customer_of(&app.db, &account.id).await? {
        Some(customer) => customer,
        None => enrol(app, lease, account, now).await?,
    };

    let mut open = customer.open_checkout(app, now)?;
    // Closed before the read below, so that it can't be paid unseen.
    if let Some(other) =
        open.take_if(|open| open.plan != name || open.expires_at < now + 5 * MINUTE)
    {
        stripe.expire_checkout(&other.id).await?;
        app.db
            .write(sql!("UPDATE customers SET checkout = NULL WHERE account_id = $1", account.id))
            .await?;
    }
    if sync_under(app, lease, &customer).await? {
        return stripe.create_portal(&customer.id).await;
    }
    if let Some(open) = open {
        return Ok(open.url);
    }

    let expires_at = now + HOUR;
    let page = stripe.create_checkout(&customer.id, &account.id, (name, plan), expires_at).await?;
    let checkout = Checkout { id: page.id, url: page.url, plan: name.to_owned(), expires_at };
    let tx = lease.begin(app).await?;
    accounts::lock(&tx, &account.id).await?;
    let sealed = app.vault.seal("checkout", &checkout)?;
    sql!("UPDATE customers SET checkout = $2 WHERE account_id = $1", account.id, sealed)
        .run(&tx)
        .await?;
    // Whoever pays gets their plan even if no event arrives.
    for due in [now + 2 * MINUTE, now + 10 * MINUTE, expires_at + MINUTE] {
        queue::push(app, &tx, StripeJob::Recheck { account_id: account.id.clone() }, due).await?;
    }
    tx.commit().await?;
    Ok(checkout.url)
}

async fn enrol(app: &App, lease: &Lease, account: &Account, now: Time) -> Result<Customer> {
    let id = Stripe::of(app)?.create_customer(account, now).await?;
    let tx = lease.begin(app).await?;
    sql!("INSERT INTO customers (account_id, customer_id) VALUES ($1, $2)", account.id, id)
        .run(&tx)
        .await?;
    tx.commit().await?;
    Ok(Customer { account_id: account.id.clone(), id, status: None, checkout: None })
}

pub async fn portal(app: &App, account: &Account) -> Result<String> {
    let customer = customer_of(&app.db, &account.id).await?;
    let customer =
        customer.ok_or_else(|| Error::not_found("This account has never had a subscription."))?;
    Stripe::of(app)?.create_portal(&customer.id).await
}
