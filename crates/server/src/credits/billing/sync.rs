//! Makes an account's plan what Stripe says now.

use super::job::StripeJob;
use super::overage::queue_overage;
use super::stripe::{self, Stripe};
use super::{Customer, customer_of};
use crate::base::clock::{DAY, MINUTE, Time};
use crate::base::config::{Config, Plan};
use crate::base::context::{Actor, RequestContext};
use crate::base::error::Result;
use crate::credits::ledger::{Status, Subscription};
use crate::credits::{Credits, quota};
use crate::identity::accounts;
use crate::platform::db::sql;
use crate::platform::lease::Lease;
use crate::platform::queue;

/// One node at a time talks to Stripe about an account, so an older read never overwrites a newer.
pub async fn exclusively(credits: &Credits, account_id: &str) -> Result<Lease> {
    Lease::take(credits, &format!("stripe {account_id}"), MINUTE).await
}

pub async fn sync(credits: &Credits, account_id: &str) -> Result<()> {
    let Some(customer) = customer_of(&credits.db, account_id).await? else { return Ok(()) };
    let lease = exclusively(credits, account_id).await?;
    let synced = sync_under(credits, &lease, &customer).await;
    lease.release(credits).await?;
    synced.map(drop)
}

/// Gives whether the customer has a subscription that hasn't ended, paid for or not.
pub async fn sync_under(credits: &Credits, lease: &Lease, customer: &Customer) -> Result<bool> {
    let subscriptions = Stripe::of(credits)?.subscriptions(&customer.id).await?;
    let (account_id, ctx) =
        (&customer.account_id, RequestContext::local(Actor::Stripe, credits.now()));

    let tx = lease.begin(credits).await?;
    if accounts::try_lock(&tx, account_id).await?.is_none() {
        return Ok(false);
    }
    let current_plan = quota::subscribed_plan(&tx, account_id).await?;
    let best = best(&credits.config, &subscriptions, current_plan.as_deref());
    // Under the old plan's meter, before that is forgotten.
    queue_overage(credits, &tx, account_id, ctx.now).await?;
    let status = best
        .as_ref()
        .map(|(status, _)| *status)
        .or(subscriptions.first().map(|other| other.status.as_str()));
    sql!(
        "UPDATE customers SET status = $2, checkout = CASE WHEN $2 IS NULL THEN checkout END
         WHERE account_id = $1",
        account_id,
        status
    )
    .run(&tx)
    .await?;
    if let Some((_, subscription)) = &best {
        let recheck = StripeJob::Recheck { account_id: account_id.clone() };
        queue::push(credits, &tx, recheck, recheck_at(subscription, ctx.now)).await?;
    }
    let kept = best.filter(|(status, _)| keeps_plan(status)).map(|(_, subscription)| subscription);
    quota::subscribe(credits, &tx, &ctx, account_id, kept).await?;
    tx.commit().await?;
    Ok(status.is_some())
}

fn keeps_plan(status: &str) -> bool {
    matches!(status, "active" | "trialing" | "past_due")
}

/// The subscription that gives the most.
fn best<'a>(
    config: &Config,
    subscriptions: &'a [stripe::Subscription],
    current_plan: Option<&str>,
) -> Option<(&'a str, Subscription)> {
    let plan_of = |subscription: &stripe::Subscription| {
        let sold = |plan: &Plan| {
            plan.stripe_price.as_ref().is_some_and(|price| subscription.item(price).is_some())
        };
        // Prices can't be edited, so a rise leaves subscribers on one that no plan names.
        let at_a_former_price = || config.plans.get_key_value(subscription.sold_as()?);
        config.plans.iter().find(|(_, plan)| sold(plan)).or_else(at_a_former_price).or_else(|| {
            tracing::warn!(
                subscription = subscription.id,
                "no plan has this subscription's price, so its plan stays as it was"
            );
            config.plans.get_key_value(current_plan?)
        })
    };
    let known = subscriptions
        .iter()
        .filter_map(|subscription| Some((subscription, plan_of(subscription)?)));
    let (subscription, (name, plan)) = known
        .max_by_key(|(subscription, (_, plan))| (keeps_plan(&subscription.status), plan.credits))?;

    let item = plan
        .stripe_price
        .as_ref()
        .and_then(|price| subscription.item(price))
        .or(subscription.items.data.first());
    let period = item.and_then(|item| item.period.times()).or(subscription.period.times());
    // Without the metered price, Stripe would take the reports and bill none of them.
    let metered = plan
        .overage
        .as_ref()
        .is_some_and(|overage| subscription.item(&overage.stripe_price).is_some());
    Some((
        &subscription.status,
        Subscription {
            id: subscription.id.clone(),
            plan: name.clone(),
            status: match subscription.status.as_str() {
                "active" => Status::Paid,
                "trialing" => Status::Trial,
                _ => Status::PastDue,
            },
            metered,
            period,
        },
    ))
}

/// Just after the period ends, and then at growing steps until Stripe shows what came of it. The
/// times follow from the period alone, so repeated reads queue one recheck between them.
fn recheck_at(subscription: &Subscription, now: Time) -> Time {
    let end = subscription.period.map_or(Time::EPOCH, |(_, end)| end);
    let mut steps = (0..11).map(|doublings| end + MINUTE * (1 << doublings) / 12);
    steps.find(|&step| step > now).unwrap_or(now.start_of_day() + DAY)
}
