//! Puts a payer's entries in order, and sums runs of charges so that each needs no row of its own.

use serde::Serialize;

use super::entry::{Balances, Entry, EntryKind};
use crate::base::clock::Time;

/// What an account spent on one UTC day, through one session and under one label.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct DailyUsage {
    pub day: Time,
    /// Empty where a backend named the user and no token.
    pub session_id: String,
    pub label: String,
    pub credits: i64,
}

/// The latest run of charges. It is filed when anything else happens.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tally {
    pub day: Time,
    pub session_id: String,
    pub label: String,
    pub count: i64,
    pub change: Balances,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Journal {
    /// The place of the entries that are being summed. Any other entry gets a place of its own.
    pub seq: i64,
    pub tally: Tally,
}

/// What has left a [`Journal`], to be stored.
#[derive(Default)]
pub struct Filed {
    pub entries: Vec<Entry>,
    pub usage: Vec<DailyUsage>,
}

impl Journal {
    /// The entry that the tally will become.
    pub fn unfiled(&self) -> Option<Entry> {
        let Tally { day, ref label, count, change, .. } = self.tally;
        let spent = || Entry::new(EntryKind::Spent, day, change);
        (count > 0).then(|| Entry { seq: self.seq, label: label.clone(), count, ..spent() })
    }

    pub(super) fn add_charge(
        &mut self,
        filed: &mut Filed,
        (day, session_id, label): (Time, &str, &str),
        change: Balances,
    ) {
        let tally = &self.tally;
        if (tally.day, tally.session_id.as_str(), tally.label.as_str()) != (day, session_id, label)
        {
            self.file_tally(filed);
            self.seq += i64::from(self.tally.day != day);
            let (session_id, label) = (session_id.to_owned(), label.to_owned());
            self.tally = Tally { day, session_id, label, ..Tally::default() };
        }
        self.tally.count += 1;
        self.tally.change = self.tally.change + change;
    }

    pub(super) fn add(&mut self, filed: &mut Filed, entry: Entry) {
        // Reports come every minute, so they are summed beside the charges that they are about.
        if entry.kind == EntryKind::Reported {
            return filed.entries.push(Entry { seq: self.seq, ..entry });
        }
        self.file_tally(filed);
        filed.entries.push(Entry { seq: self.seq + 1, ..entry });
        self.seq += 2;
    }

    fn file_tally(&mut self, filed: &mut Filed) {
        let Some(entry) = self.unfiled() else { return };
        filed.usage.push(DailyUsage {
            day: self.tally.day,
            session_id: self.tally.session_id.clone(),
            label: entry.label.clone(),
            credits: entry.change.used,
        });
        filed.entries.push(entry);
        (self.tally.count, self.tally.change) = Default::default();
    }
}
