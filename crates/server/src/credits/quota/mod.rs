//! Plans and quotas. The database decides every charge; a token's reads come from a cache.

mod history;
mod ledger;
mod meter;
mod period;
mod plans;
mod request;
mod subject;

use std::net::IpAddr;

use doorbell_protocol::api::Allowance;
use parking_lot::Mutex;

pub(crate) use history::spent_by_session;
pub use history::{DailyUsage, history};
pub(crate) use ledger::settle;
pub(crate) use meter::{Meter, Subscription};
pub(crate) use plans::{
    Unreported, close, open, refuse_missing_plans, subscribe, subscribed_plan, take_unreported,
    with_unreported,
};
pub use plans::{assign_plan, grant};
pub(crate) use request::{ChargeRequest, Cost, Operation, Payer, Reason, Verdict};

use crate::app::App;
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::identity::accounts::no_account;
use crate::platform::db::{Stamp, Topic};

/// A meter as it was last read. Each cached token holds one, so a check needs no second look-up.
#[derive(Default)]
pub(crate) struct CachedMeter(Mutex<Option<(Stamp, [Topic; 2], Meter)>>);

impl CachedMeter {
    /// Gives `look` the account's meter as of `now`, without copying it.
    async fn with<T>(
        &self,
        app: &App,
        account_id: &str,
        now: Time,
        look: impl FnOnce(&Meter) -> T,
    ) -> Result<T> {
        let feed = &app.db.feed;
        if let Some((stamp, topics, meter)) = &*self.0.lock()
            && meter.is_running(now)
            && feed.is_current(topics, *stamp)
        {
            return Ok(look(meter));
        }
        let stamp = feed.stamp();
        let meter = Box::pin(meter(app, account_id, now)).await?;
        let seen = look(&meter);
        *self.0.lock() =
            Some((stamp, [Topic::usage(account_id), Topic::account(account_id)], meter));
        Ok(seen)
    }
}

/// Decides an order, and charges it durably if it is allowed.
pub(crate) async fn decide(app: &App, request: ChargeRequest, now: Time) -> Result<Verdict> {
    request.validate()?;
    if request.may_write() {
        return Box::pin(app.charges.submit(request)).await?;
    }
    let judge =
        |own: &Meter, network: Option<&Meter>| request.verdict(app, own, network, false, now);
    match &request.payer {
        Payer::Caller(caller) => {
            caller.meter.with(app, &caller.user.id, now, |own| judge(own, None)).await
        }
        payer => Box::pin(meters(app, payer, now))
            .await
            .map(|(own, network)| judge(&own, network.as_ref())),
    }
}

pub async fn allowance(app: &App, account_id: &str, now: Time) -> Result<Allowance> {
    Ok(meter(app, account_id, now).await?.allowance(&app.config, None))
}

pub(crate) async fn anonymous_allowance(
    app: &App,
    fingerprint: &str,
    ip: IpAddr,
    now: Time,
) -> Result<Allowance> {
    let (own, network) = meters(app, &Payer::anonymous(fingerprint, ip), now).await?;
    Ok(own.allowance(&app.config, network.as_ref()))
}

async fn meters(app: &App, payer: &Payer, now: Time) -> Result<(Meter, Option<Meter>)> {
    let network = match payer.network() {
        Some(network) => Some(meter(app, network, now).await?),
        None => None,
    };
    Ok((meter(app, payer.subject(), now).await?, network))
}

/// A subject's meter as of `now`, read afresh. Reading writes nothing.
pub(crate) async fn meter(app: &App, subject: &str, now: Time) -> Result<Meter> {
    let stored = Meter::select(subject).optional(&app.db).await?;
    Ok(stored.or_else(|| Meter::unused(subject)).ok_or_else(no_account)?.rolled_to(now))
}
