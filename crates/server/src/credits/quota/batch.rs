//! Charges that arrive together share one transaction: lock the meters, let the ledger decide,
//! write back what changed.

use std::collections::{BTreeMap, BTreeSet};

use super::{ChargeRequest, rate_limit, rows};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::credits::Credits;
use crate::credits::ledger::{Changes, Ledger, Meter, Receipt, ReceiptKey, Verdict};
use crate::platform::db::{Topic, Tx};

/// Commits one batch after another, for as long as it is polled.
pub async fn commit_charges(credits: &Credits) {
    credits.charges.serve(|requests| commit(credits, requests)).await;
}

async fn commit(credits: &Credits, requests: Vec<ChargeRequest>) -> Result<Vec<Result<Verdict>>> {
    let (tx, now) = (credits.db.begin().await?, credits.now());
    let keys: Vec<_> = requests.iter().map(ChargeRequest::receipt_key).collect();
    let payers = requests.iter().map(|request| &request.payer);
    let subjects = payers.flat_map(|payer| payer.network().into_iter().chain([payer.subject()]));
    let mut meters = lock_meters(&tx, subjects.collect(), now).await?;
    // Under the meter's lock, so that a racing retry finds the first try's receipt.
    let receipts = read_receipts(&tx, keys.iter().flatten().copied().collect(), now).await?;
    // A refund goes to the network that was charged, wherever the caller is now.
    let networks = receipts.values().filter_map(|receipt| receipt.network.as_deref());
    let unlocked = networks.filter(|&network| !meters.contains_key(network)).collect();
    meters.extend(lock_meters(&tx, unlocked, now).await?);

    let admit = rate_limit(credits, now);
    let mut ledger = Ledger::new(&credits.config, now, &admit, meters, receipts);
    let verdicts = requests
        .iter()
        .zip(keys)
        .map(|(request, key)| ledger.apply(&request.charge(), key))
        .collect();
    save(tx, ledger.into_changes()).await?;
    Ok(verdicts)
}

/// In sorted order, so that two nodes don't deadlock.
async fn lock_meters(
    tx: &Tx<'_>,
    subjects: BTreeSet<&str>,
    now: Time,
) -> Result<BTreeMap<String, Meter>> {
    let found =
        tx.first_of_each::<Meter>(subjects.into_iter().map(rows::lock_meter).collect()).await?;
    let by_subject = |meter: Meter| (meter.subject.name.clone(), meter.rolled_to(now));
    Ok(found.into_iter().flatten().map(by_subject).collect())
}

async fn read_receipts(
    tx: &Tx<'_>,
    keys: BTreeSet<ReceiptKey>,
    now: Time,
) -> Result<BTreeMap<ReceiptKey, Receipt>> {
    let found =
        tx.first_of_each(keys.iter().map(|key| rows::select_receipt(key, now)).collect()).await?;
    Ok(keys.into_iter().zip(found).filter_map(|(key, receipt)| Some((key, receipt?))).collect())
}

async fn save(tx: Tx<'_>, changes: Changes) -> Result<()> {
    if changes.meters.is_empty() {
        return Ok(());
    }
    changes.meters.iter().for_each(|meter| tx.announce(Topic::usage(&meter.subject.name)));
    let meters = changes.meters.iter().map(rows::save_counts);
    let receipts = changes.receipts.iter().map(|(key, receipt)| rows::save_receipt(key, receipt));
    let usage = changes.usage.iter().map(|(account_id, usage)| rows::add_usage(account_id, usage));
    tx.run_all(meters.chain(receipts).chain(usage).collect()).await?;
    Ok(tx.commit().await?)
}
