//! Stores what the ledger gives back, as a database would.

use std::collections::BTreeMap;

use doorbell_server::base::clock::Time;
use doorbell_server::base::config::Config;
use doorbell_server::credits::ledger::{
    Balances, Book, Changes, EntryKind, Grant, GrantChange, Meter, MeterChanges, OpenHolds,
    Receipt, ReceiptKey, Totals,
};

use super::observed::{Flows, History};

pub struct Memory {
    pub rows: BTreeMap<String, Rows>,
    pub receipts: BTreeMap<ReceiptKey, Receipt>,
}

/// All that is stored about one subject. Its entries are kept only as their sums.
#[derive(Clone, Default)]
pub struct Rows {
    pub meter: Meter,
    grants: BTreeMap<Time, i64>,
    entries: Balances,
    unbalanced_entries: i64,
    flows: Flows,
    history: History,
}

impl Memory {
    /// Opens a book that lacks nothing for drawing `credits`. Grants come in pages of one.
    pub fn open<'a>(&self, config: &'a Config, subject: &str, credits: i64, now: Time) -> Book<'a> {
        let rows = &self.rows[subject];
        let mut book = Book::open(config, rows.meter.clone(), now);
        if book.meter().holds.need_counting(now) {
            book.set_holds(self.count_holds(subject, now));
        }
        while let Some(from) = book.missing_grants(credits) {
            let mut grants = rows.grants_from(from);
            let page = grants.next();
            book.load_grants(page.as_slice(), grants.next().map(|next| next.expires_at));
        }
        book
    }

    fn count_holds(&self, subject: &str, now: Time) -> OpenHolds {
        let open = || {
            self.receipts.values().filter(|Receipt { holder, network, held_until, .. }| {
                *held_until > Some(now)
                    && [holder, network].iter().any(|name| name.as_deref() == Some(subject))
            })
        };
        OpenHolds {
            credits: open().map(|receipt| receipt.cost).sum(),
            count: open().count() as i64,
            next_expiry: open().filter_map(|receipt| receipt.held_until).min(),
        }
    }

    pub fn save(&mut self, Changes { meters, receipts }: Changes) {
        self.receipts.extend(receipts);
        for changes in meters {
            self.rows.get_mut(&changes.meter.subject.name).unwrap().save(changes);
        }
    }

    /// What `admin ledger verify` would say.
    pub fn differences(&self, rows: &Rows, now: Time) -> Vec<String> {
        let totals = Totals {
            entries: rows.entries,
            unbalanced_entries: rows.unbalanced_entries,
            grants: rows.grants.values().sum(),
            first_grant_expiry: rows.grants.keys().next().copied(),
            held: self.count_holds(&rows.meter.subject.name, now).credits,
        };
        rows.meter.differences(&totals, now)
    }
}

impl Rows {
    pub fn new(subject: &str, anchor: Time) -> Self {
        let mut rows = Self::default();
        (rows.meter.subject, rows.meter.period.anchor) = (subject.to_owned().into(), anchor);
        rows
    }

    pub fn save(&mut self, changes: MeterChanges) {
        let MeterChanges { meter, grants, entries, usage, .. } = changes;
        self.meter = meter;
        for change in grants {
            match change {
                GrantChange::Add(Grant { expires_at, credits }) => {
                    *self.grants.entry(expires_at).or_default() += credits;
                }
                GrantChange::Remove { expires_at } => drop(self.grants.remove(&expires_at)),
            }
        }
        for entry in entries {
            let change = entry.change;
            self.entries = self.entries + change;
            self.unbalanced_entries +=
                i64::from(entry.kind.is_transfer() && change.included() != 0);
            self.flows.add(entry.kind, change);
        }
        for usage in usage {
            *self.history.entry((usage.day, usage.label)).or_default() += usage.credits;
        }
    }

    pub fn grants_from(&self, from: Time) -> impl Iterator<Item = Grant> {
        self.grants.range(from..).map(|(&expires_at, &credits)| Grant { expires_at, credits })
    }

    pub fn flows(&self) -> Flows {
        let mut flows = self.flows;
        flows.add(EntryKind::Spent, self.meter.journal.tally.change);
        flows.ending_at(self.meter.balances)
    }

    pub fn history(&self) -> History {
        let (mut history, tally) = (self.history.clone(), &self.meter.journal.tally);
        *history.entry((tally.day, tally.label.clone())).or_default() += tally.change.used;
        history.retain(|_, credits| *credits != 0);
        history
    }
}
