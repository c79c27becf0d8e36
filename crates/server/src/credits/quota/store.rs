//! The ledger's way in and out of the database: lock, fetch what it lacks, and save its changes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{rows, warnings};
use crate::base::clock::{MINUTE, Time};
use crate::base::error::{Error, Result};
use crate::credits::Credits;
use crate::credits::ledger::{
    Admit, Book, Changes, Grant, Ledger, Meter, MeterChanges, Receipt, ReceiptKey, Request,
};
use crate::platform::db::{Query, Topic, Tx};

const FIRST_PAGE_OF_GRANTS: usize = 4;
const LARGEST_PAGE_OF_GRANTS: usize = 1024;
/// PostgreSQL must answer a whole pipeline within one time limit.
const STATEMENTS_AT_ONCE: usize = 2048;

/// By subject, the most that may be drawn from it.
type Demand<'r> = BTreeMap<&'r str, i64>;

pub fn rate_limit(credits: &Credits, now: Time) -> impl Fn(&str, u32) -> Result<(), Duration> {
    move |subject, per_minute| credits.throttle.admit(("checks", subject), per_minute, MINUTE, now)
}

/// What was read under the locks, so that saving can write only what differs.
#[derive(Default)]
pub struct Stored {
    /// In order of subject.
    meters: Vec<Meter>,
    /// Those that have a row, even an expired one.
    keys: BTreeSet<ReceiptKey>,
}

impl Stored {
    fn meter(&self, subject: &str) -> Result<&Meter> {
        let place = self.meters.binary_search_by_key(&subject, |meter| &meter.subject.name).ok();
        place.and_then(|place| self.meters.get(place)).ok_or_else(Error::no_account)
    }
}

/// Locks the meters of these requests, and gives a ledger that has all it needs to apply them.
pub async fn lock<'a>(
    credits: &'a Credits,
    tx: &Tx<'_>,
    requests: &[Request<'_>],
    admit: Admit<'a>,
) -> Result<(Ledger<'a>, Stored)> {
    let mut demand = Demand::new();
    for request in requests {
        *demand.entry(request.subject).or_default() += request.operation.most_drawn();
        demand.extend(request.network.map(|network| (network, 0)));
    }
    let keys: BTreeSet<ReceiptKey> = requests.iter().filter_map(|request| request.key).collect();
    // Meters in sorted order, so that two nodes don't deadlock. Receipts under their locks, so
    // that a racing retry finds the first try's.
    let (mut meters, receipts) = tx
        .first_of_both::<Meter, Receipt>(
            demand.keys().copied().map(rows::lock_meter).collect(),
            keys.iter().map(rows::select_receipt).collect(),
        )
        .await?;
    // A refund goes to the network that was charged, wherever the caller is now.
    let networks = receipts.iter().flatten().filter_map(|receipt| receipt.network.as_deref());
    let unlocked: BTreeSet<_> = networks.filter(|network| !demand.contains_key(network)).collect();
    meters.extend(tx.first_of_each(unlocked.into_iter().map(rows::lock_meter).collect()).await?);

    // Only now, since a lock may have been long in coming.
    let now = credits.now();
    let mut meters: Vec<_> = meters.into_iter().flatten().collect();
    meters.sort_unstable_by(|one, other| one.subject.name.cmp(&other.subject.name));
    let open = |meter: &Meter| Book::open(&credits.config, meter.clone(), now);
    let mut books: Vec<_> = meters.iter().map(open).collect();
    complete(tx, &mut books, &demand, now).await?;
    let found = keys.into_iter().zip(receipts).filter_map(|(key, receipt)| Some((key, receipt?)));
    let mut receipts: BTreeMap<_, _> = found.collect();
    let stored = Stored { meters, keys: receipts.keys().copied().collect() };
    receipts.retain(|_, receipt| now < receipt.expires_at);
    Ok((Ledger::new(&credits.config, now, admit, books, receipts), stored))
}

pub struct Applied {
    pub before: Meter,
    pub after: Meter,
    pub replayed: bool,
}

/// Applies one request as part of a larger change.
pub async fn apply(credits: &Credits, tx: &Tx<'_>, request: Request<'_>) -> Result<Applied> {
    let admit = rate_limit(credits, credits.now());
    let (mut ledger, stored) = lock(credits, tx, &[request], &admit).await?;
    let before = ledger.meter(request.subject)?.clone();
    let replayed = ledger.apply(request)?.replayed;
    let after = ledger.meter(request.subject)?.clone();
    save(credits, tx, &stored, ledger.into_changes()).await?;
    Ok(Applied { before, after, replayed })
}

/// Locks a meter, and stores what time has done to it.
pub async fn catch_up(credits: &Credits, tx: &Tx<'_>, subject: &str) -> Result<Meter> {
    let stored: Meter =
        rows::lock_meter(subject).optional(tx).await?.ok_or_else(Error::no_account)?;
    let now = credits.now();
    let mut book = Book::open(&credits.config, stored.clone(), now);
    complete(tx, std::slice::from_mut(&mut book), &Demand::new(), now).await?;
    let changes = book.caught_up();
    let meter = changes.meter.clone();
    let stored = Stored { meters: vec![stored], ..Stored::default() };
    save(credits, tx, &stored, Changes { meters: vec![changes], receipts: Vec::new() }).await?;
    Ok(meter)
}

/// Costs nothing for a payer who has no holds and no dated grants.
async fn complete(
    tx: &Tx<'_>,
    books: &mut [Book<'_>],
    demand: &Demand<'_>,
    now: Time,
) -> Result<()> {
    let stale: Vec<_> =
        books.iter_mut().filter(|book| book.meter().holds.need_counting(now)).collect();
    let counts = stale.iter().map(|book| rows::count_holds(&book.meter().subject, now)).collect();
    for (book, counted) in stale.into_iter().zip(tx.first_of_each(counts).await?) {
        book.set_holds(counted.unwrap_or_default());
    }

    let mut page_size = FIRST_PAGE_OF_GRANTS;
    loop {
        let next_page = |book: &Book<'_>| {
            let subject = book.subject();
            let from = book.missing_grants(demand.get(subject).copied().unwrap_or(0))?;
            Some(rows::select_grants(subject, from, page_size + 1))
        };
        let (pages, lacking): (Vec<_>, Vec<_>) =
            books.iter_mut().filter_map(|book| Some((next_page(book)?, book))).unzip();
        if lacking.is_empty() {
            return Ok(());
        }
        for (book, mut page) in lacking.into_iter().zip(tx.all_of_each::<Grant>(pages).await?) {
            let next = page.get(page_size).map(|grant| grant.expires_at);
            page.truncate(page_size);
            book.load_grants(&page, next);
        }
        page_size = LARGEST_PAGE_OF_GRANTS.min(page_size * 16);
    }
}

pub async fn save(credits: &Credits, tx: &Tx<'_>, stored: &Stored, changes: Changes) -> Result<()> {
    let Changes { meters, receipts } = &changes;
    // Statements of one kind go together, which SQLite prepares once.
    let mut statements: Vec<Query> = Vec::with_capacity(meters.len() + receipts.len());
    for MeterChanges { meter, .. } in meters {
        statements.extend(rows::save_meter(stored.meter(&meter.subject.name)?, meter));
    }
    for (key, receipt) in receipts {
        statements.push(rows::save_receipt(key, receipt, !stored.keys.contains(key)));
    }
    for MeterChanges { meter, grants, entries, usage, .. } in meters {
        let subject = meter.subject.name.as_str();
        tx.announce(Topic::usage(subject));
        statements.extend(grants.iter().map(|change| rows::change_grant(subject, change)));
        statements.extend(entries.iter().map(|entry| rows::add_entry(subject, entry)));
        statements.extend(usage.iter().map(|usage| rows::add_usage(subject, usage)));
    }
    while statements.len() > STATEMENTS_AT_ONCE {
        tx.run_all(statements.drain(..STATEMENTS_AT_ONCE).collect()).await?;
    }
    tx.run_all(statements).await?;
    for MeterChanges { meter, warning, .. } in meters {
        if let Some(warning) = *warning {
            Box::pin(warnings::queue(credits, tx, meter, warning)).await?;
        }
    }
    Ok(())
}
