//! Moving overage from the meters into the queue for Stripe.

use super::customer_of;
use super::job::StripeJob;
use super::stripe::Report;
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::random;
use crate::credits::Credits;
use crate::credits::quota::{self, Unreported};
use crate::platform::db::Tx;
use crate::platform::queue;

pub async fn queue_all_overage(credits: &Credits) -> Result<()> {
    for account_id in quota::with_unreported(credits).await? {
        let tx = credits.db.begin().await?;
        queue_overage(credits, &tx, &account_id, credits.now()).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// The credits leave the meter in the commit that queues them.
pub async fn queue_overage(
    credits: &Credits,
    tx: &Tx<'_>,
    account_id: &str,
    now: Time,
) -> Result<()> {
    match (take_report(credits, tx, account_id, now).await?, customer_of(tx, account_id).await?) {
        (Some(report), Some(customer)) => {
            queue::push(credits, tx, StripeJob::Report { customer_id: customer.id, report }, now)
                .await
        }
        _ => Ok(()),
    }
}

pub async fn take_report(
    credits: &Credits,
    tx: &Tx<'_>,
    account_id: &str,
    now: Time,
) -> Result<Option<Report>> {
    let Some(Unreported { plan, credits: amount, at }) =
        quota::take_unreported(credits, tx, account_id, now).await?
    else {
        return Ok(None);
    };
    let Some(overage) = credits.config.plans.get(&plan).and_then(|plan| plan.overage.as_ref())
    else {
        tracing::warn!(
            account_id,
            plan,
            credits = amount,
            "overage goes unbilled: the plan no longer has a meter"
        );
        return Ok(None);
    };
    Ok(Some(Report {
        meter_event: overage.meter_event.clone(),
        credits: amount,
        identifier: random::id("use", now)?,
        at,
    }))
}
