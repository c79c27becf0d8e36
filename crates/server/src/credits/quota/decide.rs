//! What a backend asks for each piece of work: a check, a charge, a hold or a settle.

use std::time::Duration;

use parking_lot::Mutex;

use super::request::{ChargeRequest, Label, Payer};
use super::{read, rows, store};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::credits::Credits;
use crate::credits::ledger::{Cost, HoldId, Meter, Operation, Receipt, Verdict};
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
        let meter = Box::pin(read::meter(credits, account_id, now)).await?;
        let topics = [Topic::usage(account_id), Topic::account(account_id)];
        let validity = Validity { stamp, topics, until: meter.next_change() };
        let seen = look(&meter, validity);
        *self.0.lock() = Some((validity, meter));
        Ok(seen)
    }
}

pub struct Decision {
    pub verdict: Verdict,
    /// While this holds, the same request gets the same verdict and counts against nothing.
    pub validity: Option<Validity>,
}

/// Decides a request, and charges or holds durably if it is allowed.
pub async fn decide(credits: &Credits, request: ChargeRequest, now: Time) -> Result<Decision> {
    if request.may_write() {
        let verdict = Box::pin(credits.charges.submit(request)).await??;
        return Ok(Decision { verdict, validity: None });
    }
    let judge = |own: &Meter, network: Option<&Meter>| {
        let admit = store::rate_limit(credits, now);
        request.to_ledger().judge(&credits.config, (own, network), now, &admit)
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
    let (own, network) = Box::pin(read::meters(credits, &request.payer, now)).await?;
    Ok(Decision { verdict: judge(&own, network.as_ref()), validity: None })
}

pub async fn settle(credits: &Credits, id: HoldId, cost: Cost) -> Result<Verdict> {
    change_hold(credits, id, Operation::Settle { opened_at: id.opened_at, cost }).await
}

pub async fn extend(credits: &Credits, id: HoldId, ttl: Duration) -> Result<Verdict> {
    change_hold(credits, id, Operation::Extend { opened_at: id.opened_at, ttl }).await
}

/// This first read only finds whose meter to lock. The receipt is read again under that lock.
async fn change_hold(credits: &Credits, id: HoldId, operation: Operation) -> Result<Verdict> {
    let receipt = rows::select_receipt(&id.key).optional(&credits.db).await?;
    let payer = match receipt {
        Some(Receipt { holder: Some(subject), network: Some(network), .. }) => {
            Payer::Anonymous { subject, network }
        }
        Some(Receipt { holder: Some(account_id), .. }) => Payer::Account(account_id),
        _ => return Err(HoldId::unknown()),
    };
    let (label, key) = (Label::default(), Some(id.key));
    credits.charges.submit(ChargeRequest { payer, operation, feature: None, label, key }).await?
}
