//! Charges, holds and settles that arrive together share one transaction.

use super::request::ChargeRequest;
use super::store;
use crate::base::error::Result;
use crate::credits::Credits;
use crate::credits::ledger::Verdict;

/// Commits one batch after another, for as long as it is polled.
pub async fn commit_charges(credits: &Credits) {
    credits.charges.serve(|requests| commit(credits, requests)).await;
}

async fn commit(credits: &Credits, requests: Vec<ChargeRequest>) -> Result<Vec<Result<Verdict>>> {
    let tx = credits.db.begin().await?;
    let requests: Vec<_> = requests.iter().map(ChargeRequest::to_ledger).collect();
    let admit = store::rate_limit(credits, credits.now());
    let (mut ledger, stored) = store::lock(credits, &tx, &requests, &admit).await?;
    let verdicts = requests.into_iter().map(|request| ledger.apply(request)).collect();
    let changes = ledger.into_changes();
    if !changes.meters.is_empty() || !changes.receipts.is_empty() {
        store::save(credits, &tx, &stored, changes).await?;
        tx.commit().await?;
    }
    Ok(verdicts)
}
