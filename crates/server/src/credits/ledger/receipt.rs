//! What is remembered under an idempotency key.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::holds::HoldTerms;
use crate::base::clock::{DAY, Time};
use crate::base::error::Error;

pub const KEY_LIFETIME: Duration = DAY;

/// A charge, a hold or a grant.
#[derive(Debug, Clone, Default)]
pub struct Receipt {
    pub network: Option<String>,
    pub session_id: String,
    pub label: String,
    /// The credits charged or granted, or those held until a hold is settled.
    pub cost: i64,
    pub charged_at: Time,
    /// The number of the period that was charged.
    pub period: i64,
    /// In the order in which they were drawn. Empty if the allowance gave it all.
    /// Of a grant, what kind it was.
    pub draws: Vec<Draw>,
    pub refunded: bool,
    pub expires_at: Time,
    /// Whose hold it is. A settle names no payer.
    pub holder: Option<String>,
    /// A hold's expiry, until it is settled.
    pub held_until: Option<Time>,
    pub hold: Option<HoldTerms>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Draw {
    pub source: Source,
    pub credits: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Plan,
    PeriodGrant,
    /// The grants that expire at this time.
    Grant(Time),
    /// Overage or an overrun.
    Beyond,
}

pub fn key_in_use(for_what: &str) -> Error {
    Error::conflict(format!(
        "That `idempotency_key` was used for {for_what}. Give each request a key of its own."
    ))
}
