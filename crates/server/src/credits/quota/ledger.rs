//! Settles a batch of orders in one transaction: lock the meters, decide in memory, write back.

use std::collections::{BTreeMap, BTreeSet};

use super::{ChargeRequest, DailyUsage, Meter, Operation, Verdict, no_account};
use crate::app::App;
use crate::base::clock::{DAY, Time};
use crate::base::error::{Error, Result};
use crate::platform::db::{Query, Topic, Tx, record, sql};
use crate::platform::keys::hash;

record! {
    #[derive(Clone)]
    struct Receipt {
        network: Option<String>,
        session_id: String,
        cost: i64,
        period: i64,
        refunded: bool,
        expires_at: Time,
    }
}

/// A hash of an idempotency key and its subject. Short keys keep the index small enough to cache.
type ReceiptKey = [u8; 16];

struct Ledger<'a> {
    app: &'a App,
    now: Time,
    meters: BTreeMap<String, Meter>,
    receipts: BTreeMap<ReceiptKey, Receipt>,
    changed_meters: BTreeSet<String>,
    changed_receipts: BTreeSet<ReceiptKey>,
    filings: Vec<Query>,
}

pub async fn settle(app: &App, requests: Vec<ChargeRequest>) -> Result<Vec<Result<Verdict>>> {
    let tx = app.db.begin().await?;
    let keys: Vec<_> = requests.iter().map(receipt_key).collect();
    let mut ledger = Ledger::read(app, &tx, &requests, &keys).await?;
    let verdicts =
        requests.iter().zip(keys).map(|(request, key)| ledger.apply(request, key)).collect();
    if !ledger.changed_meters.is_empty() {
        ledger.changed_meters.iter().for_each(|subject| tx.announce(Topic::usage(subject)));
        tx.run_all(ledger.writes()).await?;
        tx.commit().await?;
    }
    Ok(verdicts)
}

fn receipt_key(request: &ChargeRequest) -> Option<ReceiptKey> {
    // Neither part can hold a line break.
    hash(&format!("{}\n{}", request.payer.subject(), request.idempotency_key.as_ref()?))
        .first_chunk()
        .copied()
}

impl<'a> Ledger<'a> {
    async fn read(
        app: &'a App,
        tx: &Tx<'_>,
        requests: &[ChargeRequest],
        keys: &[Option<ReceiptKey>],
    ) -> Result<Self> {
        let mut ledger = Self {
            app,
            now: app.now(),
            meters: BTreeMap::new(),
            receipts: BTreeMap::new(),
            changed_meters: BTreeSet::new(),
            changed_receipts: BTreeSet::new(),
            filings: Vec::new(),
        };
        let payers = requests.iter().map(|request| &request.payer);
        ledger
            .lock(
                tx,
                payers
                    .flat_map(|payer| payer.network().into_iter().chain([payer.subject()]))
                    .cloned()
                    .collect(),
            )
            .await?;

        // Under the meter's lock, so that a racing retry finds the first try's receipt.
        let keys: BTreeSet<_> = keys.iter().flatten().copied().collect();
        let select = |key: &ReceiptKey| {
            sql!(
                "SELECT network, session_id, cost, period, refunded, expires_at FROM receipts
                 WHERE key_hash = $1 AND expires_at > $2",
                key,
                ledger.now
            )
        };
        let found = tx.first_of_each(keys.iter().map(select).collect()).await?;
        ledger.receipts = keys
            .into_iter()
            .zip(found)
            .filter_map(|(key, receipt)| Some((key, receipt?)))
            .collect();

        // A refund goes to the network that was charged, wherever the caller is now.
        let networks = ledger.receipts.values().filter_map(|receipt| receipt.network.clone());
        let unlocked = networks.filter(|network| !ledger.meters.contains_key(network)).collect();
        ledger.lock(tx, unlocked).await?;
        Ok(ledger)
    }

    /// In sorted order, so that two nodes don't deadlock.
    async fn lock(&mut self, tx: &Tx<'_>, subjects: BTreeSet<String>) -> Result<()> {
        let meters = tx
            .first_of_each::<Meter>(subjects.iter().map(|subject| Meter::lock(subject)).collect())
            .await?;
        self.meters.extend(
            subjects
                .into_iter()
                .zip(meters)
                .filter_map(|(subject, meter)| Some((subject, meter?.rolled_to(self.now)))),
        );
        Ok(())
    }

    fn apply(&mut self, request: &ChargeRequest, key: Option<ReceiptKey>) -> Result<Verdict> {
        let receipt = key.and_then(|key| self.receipts.get(&key)).cloned();
        let period = self.meters.get(request.payer.subject()).ok_or_else(no_account)?.period;
        let fresh = || Receipt {
            network: request.payer.network().cloned(),
            session_id: request.payer.session_id().to_owned(),
            cost: request.cost.get(),
            period,
            refunded: false,
            expires_at: self.now + DAY,
        };
        match (request.operation, receipt) {
            (Operation::Refund, None) => {
                Err(Error::not_found("No charge in the last 24 hours has that `idempotency_key`."))
            }
            (Operation::Refund, Some(receipt)) if receipt.refunded => self.verdict(request, true),
            (Operation::Refund, Some(receipt)) => {
                self.book(request, key, Receipt { refunded: true, ..receipt }, period);
                self.verdict(request, false)
            }
            // Saying yes would serve the work for nothing,
            // and charging could charge a late duplicate.
            (_, Some(receipt)) if receipt.refunded => Err(Error::conflict(
                "The charge with that `idempotency_key` was refunded. \
                 Give a new attempt a new key.",
            )),
            (_, Some(receipt)) if receipt.cost == request.cost.get() => self.verdict(request, true),
            (_, Some(receipt)) => Err(Error::conflict(format!(
                "That `idempotency_key` was used for a cost of {}. \
                 Give each request a key of its own.",
                receipt.cost
            ))),
            (Operation::Record, None) => {
                self.book(request, key, fresh(), period);
                self.verdict(request, false)
            }
            (Operation::Check, None) => {
                let (own, network) = self.meters_of(request)?;
                let refusal = request.refusal(self.app, own, network, false, self.now);
                if refusal.is_none() {
                    self.book(request, key, fresh(), period);
                }
                let (own, network) = self.meters_of(request)?;
                Ok(Verdict {
                    refusal,
                    allowance: own.allowance(&self.app.config, network),
                    replayed: false,
                })
            }
        }
    }

    fn meters_of(&self, request: &ChargeRequest) -> Result<(&Meter, Option<&Meter>)> {
        let own = self.meters.get(request.payer.subject()).ok_or_else(no_account)?;
        Ok((own, request.payer.network().and_then(|network| self.meters.get(network))))
    }

    fn verdict(&self, request: &ChargeRequest, replayed: bool) -> Result<Verdict> {
        let (own, network) = self.meters_of(request)?;
        Ok(request.verdict(self.app, own, network, replayed, self.now))
    }

    /// Enters a charge, or its refund.
    /// A charge from before the last reset is off the meter already.
    fn book(
        &mut self,
        request: &ChargeRequest,
        key: Option<ReceiptKey>,
        receipt: Receipt,
        period: i64,
    ) {
        if receipt.cost == 0 {
            return;
        }
        let payer = request.payer.subject();
        for subject in receipt.network.iter().chain([payer]) {
            let Some(meter) = self.meters.get_mut(subject) else { continue };
            match (receipt.period == period, receipt.refunded) {
                (true, false) => meter.spend(&self.app.config, receipt.cost),
                (true, true) => meter.give_back(&self.app.config, receipt.cost),
                (false, _) => {}
            }
            // Only accounts have a history.
            if receipt.network.is_none() {
                let used = DailyUsage {
                    day: (receipt.expires_at - DAY).start_of_day(),
                    session_id: receipt.session_id.clone(),
                    credits: if receipt.refunded { -receipt.cost } else { receipt.cost },
                };
                self.filings.extend(meter.tally.add(used).map(|old| old.file(payer)));
            }
            self.changed_meters.insert(subject.clone());
        }
        if let Some(key) = key {
            self.receipts.insert(key, receipt);
            self.changed_receipts.insert(key);
        }
    }

    fn writes(self) -> Vec<Query> {
        let meters = self
            .changed_meters
            .iter()
            .filter_map(|subject| self.meters.get(subject))
            .map(Meter::save_counts);
        let receipts =
            self.changed_receipts.iter().filter_map(|key| self.receipts.get_key_value(key));
        let receipts = receipts.map(|(key, receipt)| {
            sql!(
                "INSERT INTO receipts (key_hash, network, session_id, cost, period, refunded,
                     expires_at)
                 VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (key_hash)
                 DO UPDATE SET network = $2, session_id = $3, cost = $4, period = $5,
                               refunded = $6, expires_at = $7",
                key,
                receipt.network,
                receipt.session_id,
                receipt.cost,
                receipt.period,
                receipt.refunded,
                receipt.expires_at,
            )
        });
        meters.chain(receipts).chain(self.filings).collect()
    }
}
