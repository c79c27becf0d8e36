//! Applies charges and refunds to the meters and receipts that it was given, and keeps track of
//! what must be saved.

use std::collections::{BTreeMap, BTreeSet};

use super::charge::Admit;
use super::{Charge, DailyUsage, Meter, Operation, Verdict};
use crate::base::clock::{DAY, Time};
use crate::base::config::Config;
use crate::base::error::{Error, Result};

/// A charge that came with an idempotency key.
#[derive(Clone)]
pub struct Receipt {
    pub network: Option<String>,
    pub session_id: String,
    pub cost: i64,
    pub period: i64,
    pub refunded: bool,
    pub expires_at: Time,
}

/// A hash of an idempotency key and its subject. Short keys keep the index small enough to cache.
pub type ReceiptKey = [u8; 16];

pub struct Ledger<'a> {
    config: &'a Config,
    now: Time,
    admit: Admit<'a>,
    meters: BTreeMap<String, Meter>,
    receipts: BTreeMap<ReceiptKey, Receipt>,
    changed_meters: BTreeSet<String>,
    changed_receipts: BTreeSet<ReceiptKey>,
    closed_tallies: Vec<(String, DailyUsage)>,
}

pub struct Changes {
    pub meters: Vec<Meter>,
    pub receipts: Vec<(ReceiptKey, Receipt)>,
    /// Tallies that have left their meters, with the account of each, to add to its history.
    pub usage: Vec<(String, DailyUsage)>,
}

impl<'a> Ledger<'a> {
    /// The meters are by subject, and as of `now`.
    pub fn new(
        config: &'a Config,
        now: Time,
        admit: Admit<'a>,
        meters: BTreeMap<String, Meter>,
        receipts: BTreeMap<ReceiptKey, Receipt>,
    ) -> Self {
        Self {
            config,
            now,
            admit,
            meters,
            receipts,
            changed_meters: BTreeSet::new(),
            changed_receipts: BTreeSet::new(),
            closed_tallies: Vec::new(),
        }
    }

    pub fn apply(&mut self, charge: &Charge<'_>, key: Option<ReceiptKey>) -> Result<Verdict> {
        let receipt = key.and_then(|key| self.receipts.get(&key)).cloned();
        let period = self.meters.get(charge.subject).ok_or_else(Error::no_account)?.period;
        let fresh = || Receipt {
            network: charge.network.map(String::from),
            session_id: charge.session_id.to_owned(),
            cost: charge.cost.get(),
            period,
            refunded: false,
            expires_at: self.now + DAY,
        };
        match (charge.operation, receipt) {
            (Operation::Refund, None) => {
                Err(Error::not_found("No charge in the last 24 hours has that `idempotency_key`."))
            }
            (Operation::Refund, Some(receipt)) if receipt.refunded => self.verdict(charge, true),
            (Operation::Refund, Some(receipt)) => {
                self.book(charge, key, Receipt { refunded: true, ..receipt }, period);
                self.verdict(charge, false)
            }
            // Saying yes would serve the work for nothing,
            // and charging could charge a late duplicate.
            (_, Some(receipt)) if receipt.refunded => Err(Error::conflict(
                "The charge with that `idempotency_key` was refunded. \
                 Give a new attempt a new key.",
            )),
            (_, Some(receipt)) if receipt.cost == charge.cost.get() => self.verdict(charge, true),
            (_, Some(receipt)) => Err(Error::conflict(format!(
                "That `idempotency_key` was used for a cost of {}. \
                 Give each request a key of its own.",
                receipt.cost
            ))),
            (Operation::Record, None) => {
                self.book(charge, key, fresh(), period);
                self.verdict(charge, false)
            }
            (Operation::Check, None) => {
                let (own, network) = self.meters_of(charge)?;
                let refusal = charge.refusal(self.config, own, network, false, self.admit);
                if refusal.is_none() {
                    self.book(charge, key, fresh(), period);
                }
                let (own, network) = self.meters_of(charge)?;
                Ok(Verdict {
                    refusal,
                    allowance: own.allowance(self.config, network),
                    replayed: false,
                })
            }
        }
    }

    fn meters_of(&self, charge: &Charge<'_>) -> Result<(&Meter, Option<&Meter>)> {
        let own = self.meters.get(charge.subject).ok_or_else(Error::no_account)?;
        Ok((own, charge.network.and_then(|network| self.meters.get(network))))
    }

    fn verdict(&self, charge: &Charge<'_>, replayed: bool) -> Result<Verdict> {
        let (own, network) = self.meters_of(charge)?;
        Ok(charge.verdict(self.config, own, network, replayed, self.admit))
    }

    /// Enters a charge, or its refund.
    /// A charge from before the last reset is off the meter already.
    fn book(
        &mut self,
        charge: &Charge<'_>,
        key: Option<ReceiptKey>,
        receipt: Receipt,
        period: i64,
    ) {
        if receipt.cost == 0 {
            return;
        }
        let payer = charge.subject;
        for subject in receipt.network.as_deref().into_iter().chain([payer]) {
            let Some(meter) = self.meters.get_mut(subject) else { continue };
            match (receipt.period == period, receipt.refunded) {
                (true, false) => meter.spend(self.config, receipt.cost),
                (true, true) => meter.give_back(self.config, receipt.cost),
                (false, _) => {}
            }
            // Only accounts have a history.
            if receipt.network.is_none() {
                let used = DailyUsage {
                    day: (receipt.expires_at - DAY).start_of_day(),
                    session_id: receipt.session_id.clone(),
                    credits: if receipt.refunded { -receipt.cost } else { receipt.cost },
                };
                self.closed_tallies
                    .extend(meter.tally.add(used).map(|old| (payer.to_owned(), old)));
            }
            self.changed_meters.insert(subject.to_owned());
        }
        if let Some(key) = key {
            self.receipts.insert(key, receipt);
            self.changed_receipts.insert(key);
        }
    }

    pub fn into_changes(mut self) -> Changes {
        let meters = self.changed_meters.iter().filter_map(|subject| self.meters.remove(subject));
        let receipts =
            self.changed_receipts.iter().filter_map(|key| self.receipts.remove_entry(key));
        Changes {
            meters: meters.collect(),
            receipts: receipts.collect(),
            usage: self.closed_tallies,
        }
    }
}
