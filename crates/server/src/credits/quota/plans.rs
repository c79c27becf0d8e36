//! Changes to an account's plan and limit.

use std::time::Duration;

use super::rows;
use crate::base::clock::{HOUR, Time};
use crate::base::config::MAX_CREDITS;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::credits::Credits;
use crate::credits::ledger::{Meter, Subscription};
use crate::platform::audit::{self, Action};
use crate::platform::db::{Topic, Tx, sql};

pub(crate) async fn open(tx: &Tx<'_>, account_id: &str, now: Time) -> Result<()> {
    sql!(
        "INSERT INTO quotas (subject, anchor) VALUES ($1, $2)",
        account_id,
        Time::from_seconds(now.seconds())
    )
    .run(tx)
    .await?;
    Ok(())
}

pub(crate) async fn close(tx: &Tx<'_>, account_id: &str) -> Result<()> {
    sql!("DELETE FROM quotas WHERE subject = $1", account_id).run(tx).await?;
    sql!("DELETE FROM daily_usage WHERE account_id = $1", account_id).run(tx).await?;
    Ok(())
}

async fn lock(tx: &Tx<'_>, account_id: &str, now: Time) -> Result<Meter> {
    let meter: Meter = rows::select_meter(account_id)
        .locking()
        .optional(tx)
        .await?
        .ok_or_else(Error::no_account)?;
    Ok(meter.rolled_to(now))
}

async fn save(tx: &Tx<'_>, meter: &Meter) -> Result<()> {
    tx.announce(Topic::account(&meter.subject.name));
    Ok(tx.run_all(vec![rows::save_counts(meter), rows::save_plan(meter)]).await?)
}

/// Puts an account on a plan whatever Stripe says. `None` goes back to following Stripe.
pub async fn assign_plan(
    credits: &Credits,
    ctx: &RequestContext,
    account_id: &str,
    plan: Option<&str>,
) -> Result<()> {
    let plans = credits.config.assignable_plans();
    if plan.is_some_and(|plan| !plans.contains(&plan)) {
        return Err(Error::invalid(format!("`plan` must be one of: {}.", plans.join(", "))));
    }
    let tx = credits.db.begin().await?;
    let mut meter = lock(&tx, account_id, ctx.now).await?;
    let (before, _) = meter.plan(&credits.config);
    meter.assigned_plan = plan.map(String::from);
    save(&tx, &meter).await?;
    let detail = format!("{before} to {}", meter.plan(&credits.config).0);
    audit::record(&tx, ctx, Some(account_id), Action::PlanChanged, &detail).await?;
    Ok(tx.commit().await?)
}

/// Raises this period's limit.
pub async fn grant(
    credits: &Credits,
    ctx: &RequestContext,
    account_id: &str,
    amount: i64,
) -> Result<()> {
    if !(1..=MAX_CREDITS).contains(&amount) {
        return Err(Error::invalid(format!(
            "`credits` must be a whole number from 1 to {MAX_CREDITS}."
        )));
    }
    let tx = credits.db.begin().await?;
    let mut meter = lock(&tx, account_id, ctx.now).await?;
    meter.grant(amount);
    save(&tx, &meter).await?;
    audit::record(&tx, ctx, Some(account_id), Action::CreditsGranted, &amount.to_string()).await?;
    Ok(tx.commit().await?)
}

pub(crate) async fn subscribe(
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account_id: &str,
    subscription: Option<Subscription>,
) -> Result<()> {
    let before = lock(tx, account_id, ctx.now).await?;
    let mut meter = before.clone();
    meter.subscribe(subscription, ctx.now);
    if meter != before {
        save(tx, &meter).await?;
    }
    if meter.subscribed_plan != before.subscribed_plan {
        let [from, to] =
            [&before, &meter].map(|meter| meter.subscribed_plan.as_deref().unwrap_or("none"));
        audit::record(
            tx,
            ctx,
            Some(account_id),
            Action::PlanChanged,
            &format!("subscription: {from} to {to}"),
        )
        .await?;
    }
    Ok(())
}

/// The accounts that have overage to report.
pub(crate) async fn with_unreported(credits: &Credits) -> Result<Vec<String>> {
    Ok(sql!("SELECT subject FROM quotas WHERE unreported > 0").slow().all(&credits.db).await?)
}

pub(crate) async fn subscribed_plan(
    tx: &Tx<'_>,
    account_id: &str,
    now: Time,
) -> Result<Option<String>> {
    Ok(lock(tx, account_id, now).await?.subscribed_plan)
}

pub(crate) struct Unreported {
    /// The plan that it was spent under.
    pub plan: String,
    pub credits: i64,
    /// A time within the billing period that it belongs to.
    pub at: Time,
}

/// Takes the unreported overage off the meter.
pub(crate) async fn take_unreported(
    tx: &Tx<'_>,
    account_id: &str,
    now: Time,
) -> Result<Option<Unreported>> {
    let mut meter = lock(tx, account_id, now).await?;
    if meter.unreported <= 0 {
        return Ok(None);
    }
    let credits = std::mem::take(&mut meter.unreported);
    rows::save_counts(&meter).run(tx).await?;
    // Stripe holds an invoice open for an hour, and there may be no later one.
    let just_ended = meter.billing_end.filter(|&end| end <= now && now < end + HOUR);
    let at = just_ended.map_or(now, |end| end - Duration::from_secs(1));
    Ok(meter.subscribed_plan.map(|plan| Unreported { plan, credits, at }))
}

pub(crate) async fn refuse_missing_plans(credits: &Credits) -> Result<()> {
    let in_use = sql!(
        "SELECT assigned_plan FROM quotas WHERE assigned_plan IS NOT NULL
         UNION SELECT subscribed_plan FROM quotas WHERE subscribed_plan IS NOT NULL"
    );
    let in_use: Vec<String> = in_use.slow().all(&credits.db).await?;
    match in_use.iter().find(|plan| !credits.config.plans.contains_key(*plan)) {
        None => Ok(()),
        Some(plan) => Err(Error::Fault(format!(
            "people are on the plan `{plan}`, which is not in the settings. Put `[plans.{plan}]` \
             back, or move them off it first (`doorbell admin users list --plan {plan}` finds them)"
        ))),
    }
}
