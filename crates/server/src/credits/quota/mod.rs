//! Plans and quotas. The database decides every charge; a token's reads come from a cache.

mod batch;
mod history;
mod plans;
mod request;
mod rows;
mod search;

use std::net::IpAddr;
use std::time::Duration;

use doorbell_protocol::api::Allowance;
use parking_lot::Mutex;

pub(crate) use batch::commit_charges;
pub use history::history;
pub(crate) use history::spent_by_session;
pub(crate) use plans::{
    Unreported, close, open, refuse_missing_plans, subscribe, subscribed_plan, take_unreported,
    with_unreported,
};
pub use plans::{assign_plan, grant};
pub(crate) use request::{ChargeRequest, Payer};
pub use search::{Search, search_accounts};

use crate::base::clock::{MINUTE, Time};
use crate::base::error::{Error, Result};
use crate::credits::Credits;
use crate::credits::ledger::{Meter, Verdict};
use crate::platform::db::{Topic, Validity};

/// A meter as it was last read. Each cached token holds one, so a check needs no second look-up.
#[derive(Default)]
struct CachedMeter(Mutex<Option<(Validity, Meter)>>);

impl CachedMeter {
    /// Gives `look` the account's meter as of `now`, without copying it.
    async fn with<T>(
        &self,
        credits: &Credits,
        account_id: &str,
        now: Time,
        look: impl FnOnce(&Meter, Validity) -> T,
    ) -> Result<T> {
        let feed = &credits.db.feed;
        if let Some((validity, meter)) = &*self.0.lock()
            && validity.holds(feed, now)
        {
            return Ok(look(meter, *validity));
        }
        let stamp = feed.stamp();
        let meter = Box::pin(meter(credits, account_id, now)).await?;
        let topics = [Topic::usage(account_id), Topic::account(account_id)];
        let validity = Validity { stamp, topics, until: meter.next_change() };
        let seen = look(&meter, validity);
        *self.0.lock() = Some((validity, meter));
        Ok(seen)
    }
}

pub(crate) struct Decision {
    pub verdict: Verdict,
    /// While this holds, the same request gets the same verdict and counts against nothing.
    pub validity: Option<Validity>,
}

/// Decides a request, and charges it durably if it is allowed.
pub(crate) async fn decide(
    credits: &Credits,
    request: ChargeRequest,
    now: Time,
) -> Result<Decision> {
    request.validate()?;
    if request.may_write() {
        let verdict = Box::pin(credits.charges.submit(request)).await??;
        return Ok(Decision { verdict, validity: None });
    }
    let judge = |own: &Meter, network: Option<&Meter>| {
        request.charge().verdict(&credits.config, own, network, false, &rate_limit(credits, now))
    };
    if let Payer::Caller(caller) = &request.payer
        && let Some(cached) = caller.attachment::<CachedMeter>()
    {
        let decide = |own: &Meter, validity| Decision {
            verdict: judge(own, None),
            validity: own.plan(&credits.config).1.requests_per_minute.is_none().then_some(validity),
        };
        return cached.with(credits, &caller.user.id, now, decide).await;
    }
    let (own, network) = Box::pin(meters(credits, &request.payer, now)).await?;
    Ok(Decision { verdict: judge(&own, network.as_ref()), validity: None })
}

fn rate_limit(credits: &Credits, now: Time) -> impl Fn(&str, u32) -> Result<(), Duration> {
    move |subject, per_minute| credits.throttle.admit(("checks", subject), per_minute, MINUTE, now)
}

pub async fn allowance(credits: &Credits, account_id: &str, now: Time) -> Result<Allowance> {
    Ok(meter(credits, account_id, now).await?.allowance(&credits.config, None))
}

pub(crate) async fn anonymous_allowance(
    credits: &Credits,
    fingerprint: &str,
    ip: IpAddr,
    now: Time,
) -> Result<Allowance> {
    let (own, network) = meters(credits, &Payer::anonymous(fingerprint, ip), now).await?;
    Ok(own.allowance(&credits.config, network.as_ref()))
}

async fn meters(credits: &Credits, payer: &Payer, now: Time) -> Result<(Meter, Option<Meter>)> {
    let network = match payer.network() {
        Some(network) => Some(meter(credits, network, now).await?),
        None => None,
    };
    Ok((meter(credits, payer.subject(), now).await?, network))
}

/// A subject's meter as of `now`, read afresh. Reading writes nothing.
pub(crate) async fn meter(credits: &Credits, subject: &str, now: Time) -> Result<Meter> {
    let stored = rows::select_meter(subject).optional(&credits.db).await?;
    Ok(stored.or_else(|| Meter::unused(subject)).ok_or_else(Error::no_account)?.rolled_to(now))
}
