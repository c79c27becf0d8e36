//! What is compared. The fields have the API's names, so replies are read straight into them.

use std::collections::BTreeMap;

use doorbell_server::base::clock::Time;
use doorbell_server::credits::ledger::{Balances, EntryKind};
use serde::Deserialize;

/// A reply, or the status of an error.
pub type Outcome = Result<Reply, u16>;

/// Credits by day and label, without the zeros.
pub type History = BTreeMap<(Time, String), i64>;

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Reply {
    /// Only checks, holds, records and refunds say.
    pub allowed: Option<bool>,
    pub replayed: bool,
    pub limited_by: Option<String>,
    pub retry_after: Option<u64>,
    pub hold: Option<Hold>,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
pub struct Hold {
    pub credits: i64,
    pub expires_at: Time,
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct Figures {
    pub plan: String,
    pub usage: i64,
    pub held: i64,
    pub balance: i64,
    pub included: Option<i64>,
    pub limit: i64,
    pub remaining: i64,
    pub overage: Option<i64>,
    pub spending_cap: Option<i64>,
    pub resets_at: Time,
    pub windows: Vec<Window>,
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct Window {
    pub every: u64,
    pub credits: i64,
    pub used: i64,
    pub resets_at: Option<Time>,
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct Grant {
    pub credits: i64,
    pub expires_at: Option<Time>,
}

/// Where all of a payer's credits have come from and gone.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Flows {
    /// Less what lapsed of them, since a period in which nothing happens leaves no entries.
    pub allowances: i64,
    pub granted: i64,
    /// Of the allowances and the grants, less refunds.
    pub spent: i64,
    /// Of the grants.
    pub lapsed: i64,
    /// What is held is still part of this.
    pub left: i64,
    /// As overage, whether or not Stripe has been told.
    pub billed: i64,
    pub reported: i64,
}

impl Flows {
    /// Adds an entry. What is left is not summed here: it comes from the meter.
    pub fn add(&mut self, kind: EntryKind, change: Balances) {
        match kind {
            EntryKind::Allowance
            | EntryKind::PeriodEnded
            | EntryKind::Expired
            | EntryKind::Reinstated => {
                self.allowances += change.plan;
                self.lapsed -= change.grants;
            }
            EntryKind::Granted => self.granted += change.left(),
            EntryKind::Reported => self.reported -= change.unreported,
            _ => self.spent -= change.left(),
        }
    }

    /// Completes the sums of the entries with what the meter has now.
    pub fn ending_at(self, balances: Balances) -> Self {
        Self { left: balances.left(), billed: self.reported + balances.unreported, ..self }
    }

    pub fn are_conserved(&self) -> bool {
        self.allowances + self.granted == self.spent + self.lapsed + self.left
    }
}
