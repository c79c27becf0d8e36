//! What the ledger gives back to be stored.

use super::entry::Entry;
use super::grants::GrantChange;
use super::journal::DailyUsage;
use super::meter::Meter;
use super::receipt::Receipt;
use super::subject::ReceiptKey;

pub struct Changes {
    pub meters: Vec<MeterChanges>,
    pub receipts: Vec<(ReceiptKey, Receipt)>,
}

pub struct MeterChanges {
    pub meter: Meter,
    pub grants: Vec<GrantChange>,
    pub entries: Vec<Entry>,
    /// To add to an account's history.
    pub usage: Vec<DailyUsage>,
    pub warning: Option<Warning>,
}

/// The percentage of its included credits that an account is to be told it has spent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Warning {
    RunningLow = 80,
    Spent = 100,
}
