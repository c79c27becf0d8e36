//! The model: `docs/reference/credits.md`, written out again, with none of the ledger's code. It
//! keeps every receipt, moves one credit at a time, and lives through every period.

mod charges;
mod limits;
mod periods;
mod purse;
mod refunds;
mod requests;
mod terms;

use doorbell_server::base::clock::{DAY, Time};

use super::action::{Action, Key};
use super::observed::{History, Outcome, Reply};
use super::plans::{FINGERPRINTS, NETWORK_SHARES};
use purse::{Grant, Kept, Purse};
use requests::Receipt;

/// The credits, and whether they are for ever if they have an expiry of their own.
type GrantKind = (i64, Option<bool>);

#[derive(Default)]
pub struct Model {
    pub now: Time,
    /// One account's, or those of the fingerprints and then their network's.
    pub purses: Vec<Purse>,
    network: Option<usize>,
    pub receipts: Vec<Receipt>,
    /// Each with what it granted, and the time at which it is forgotten.
    pub grant_keys: Vec<(Key, GrantKind, Time)>,
}

impl Model {
    pub fn account(now: Time) -> Self {
        Self { now, purses: vec![Purse::new("free", 1, now, now)], ..Self::default() }
    }

    pub fn anonymous(now: Time) -> Self {
        let first_of_a_month = Time::parse("2027-01-01").unwrap();
        let shares = [1; FINGERPRINTS].into_iter().chain([NETWORK_SHARES]);
        let purses = shares.map(|shares| Purse::new("anonymous", shares, first_of_a_month, now));
        Self { now, purses: purses.collect(), network: Some(FINGERPRINTS), ..Self::default() }
    }

    pub fn payers(&self) -> usize {
        self.network.unwrap_or(1)
    }

    fn purses_of(&self, payer: usize) -> impl Iterator<Item = usize> + use<> {
        [payer].into_iter().chain(self.network)
    }

    fn note(&mut self, case: &'static str, has_happened: bool) {
        self.purses[0].note(case, has_happened);
    }

    pub fn wait_until(&mut self, time: Time) {
        self.now = time;
        self.purses.iter_mut().for_each(|purse| purse.pass_time(time));
        self.drop_kept_grants();
    }

    fn drop_kept_grants(&mut self) {
        if self.receipts.iter().all(|receipt| receipt.open_hold(self.now).is_none()) {
            self.purses[0].kept = Kept::default();
        }
    }

    pub fn apply(&mut self, payer: usize, action: Action) -> Outcome {
        let receipt = |key, label| Receipt { payer, key, label, ..Receipt::default() };
        let (now, purse) = (self.now, &mut self.purses[payer]);
        match action {
            Action::Check { cost, key, label } => {
                return self.spend(receipt(key, label), cost, false);
            }
            Action::Record { cost, key, label } => {
                return self.spend(receipt(key, label), cost, true);
            }
            Action::Refund { cost, key } => return self.refund(payer, key, cost),
            Action::Hold { min, max, ttl, key, label } => {
                return self.hold(receipt(Some(key), label), min, max, ttl);
            }
            Action::Settle { hold, cost } => return self.settle(payer, hold, cost),
            Action::Extend { hold, ttl } => return self.extend(payer, hold, ttl),
            Action::Grant { credits, expires_at, key } => {
                return self.grant(credits, expires_at, key);
            }
            Action::Assign { plan, until } => {
                if until.is_some_and(|until| until <= now || plan.is_none()) {
                    return Err(400);
                }
                (purse.terms.assigned, purse.terms.assigned_until) = (plan, until);
            }
            Action::Cap(cap) => purse.set_cap(cap),
            Action::Subscribe(subscription) => purse.subscribe(subscription, now),
            Action::Report => {
                purse.note("overage reported", purse.flows().billed > purse.reported);
                purse.reported = purse.reported.max(purse.flows().billed);
            }
            Action::Wait => {}
        }
        purse.pay_overrun();
        Ok(Reply::default())
    }

    fn grant(&mut self, credits: i64, expires_at: Option<Time>, key: Option<Key>) -> Outcome {
        let kind = (credits, expires_at.map(|expiry| expiry == Time::NEVER));
        let mut remembered = self.grant_keys.iter().filter(|&&(.., until)| self.now < until);
        if let Some(&(_, earlier, _)) = remembered.find(|(other, ..)| Some(*other) == key) {
            self.note("a repeated grant", earlier == kind);
            let replay = Reply { replayed: true, ..Reply::default() };
            return if earlier == kind { Ok(replay) } else { Err(409) };
        }
        if expires_at.is_some_and(|expiry| expiry <= self.now) {
            return Err(400);
        }
        self.grant_keys.extend(key.map(|key| (key, kind, self.now + 400 * DAY)));
        let purse = &mut self.purses[0];
        purse.granted += credits;
        purse.grants.push(Grant { expires_at, left: credits });
        purse.pay_overrun();
        Ok(Reply::default())
    }

    pub fn history(&self) -> History {
        let mut history = History::new();
        for Receipt { cost, refunded, charged_at, label, .. } in &self.receipts {
            let credits = cost.unwrap_or(0) - refunded.unwrap_or(0);
            if credits > 0 {
                *history.entry((charged_at.start_of_day(), (*label).into())).or_default() +=
                    credits;
            }
        }
        history
    }
}
