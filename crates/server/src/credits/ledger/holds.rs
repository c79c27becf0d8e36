//! Credits set aside for work whose cost isn't known yet.

use std::fmt;
use std::time::Duration;

use data_encoding::BASE32_DNSSEC as BASE32;
use serde::{Deserialize, Serialize};

use super::amount::whole;
use super::grants::Grant;
use super::subject::ReceiptKey;
use crate::base::clock::{DAY, Time};
use crate::base::config::MAX_CREDITS;
use crate::base::error::{Error, Result};

pub const MAX_OPEN: i64 = 5000;
pub const MAX_LIFETIME: Duration = DAY;
const DEFAULT_TTL: Duration = Duration::from_mins(10);
const PREFIX: &str = "hold_";

/// The sum of a payer's unsettled holds that were to expire after `counted_at`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Holds {
    pub credits: i64,
    pub count: i64,
    /// None expires before this. The one that would have may have been settled since.
    pub next_expiry: Option<Time>,
    pub counted_at: Time,
    /// The grants that have lapsed since no hold was open, and when the last of them did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    lapsed: Option<Grant>,
}

/// A payer's unsettled holds that have not expired, as storage counts them.
#[derive(Debug, Clone, Copy, Default)]
pub struct OpenHolds {
    pub credits: i64,
    pub count: i64,
    pub next_expiry: Option<Time>,
}

impl Holds {
    /// Whether the sum may not be that of the holds that are open at `now`. A node whose clock is
    /// behind counts again too, or it could release a hold that is no longer in the sum.
    pub fn need_counting(&self, now: Time) -> bool {
        now < self.counted_at || self.next_expiry.is_some_and(|expiry| expiry <= now)
    }

    pub(super) fn add(&mut self, credits: i64, expires_at: Time) {
        self.credits += credits;
        self.count += 1;
        self.next_expiry = Some(self.next_expiry.map_or(expires_at, |next| next.min(expires_at)));
    }

    pub(super) fn release(&mut self, credits: i64) {
        self.credits = (self.credits - credits).max(0);
        self.count = (self.count - 1).max(0);
        if self.count == 0 {
            *self = Self { counted_at: self.counted_at, ..Self::default() };
        }
    }

    pub(super) fn recount(&mut self, open: OpenHolds, now: Time) {
        let OpenHolds { credits, count, next_expiry } = open;
        let lapsed = self.lapsed.filter(|_| count > 0);
        *self = Self { credits, count, next_expiry, counted_at: now, lapsed };
    }

    pub(super) fn note_lapsed(&mut self, grant: Grant) {
        if self.count > 0 && grant.credits > 0 {
            let lapsed = self.lapsed.get_or_insert_default();
            lapsed.credits = lapsed.credits.saturating_add(grant.credits);
            lapsed.expires_at = lapsed.expires_at.max(grant.expires_at);
        }
    }

    /// A hold that was made after the grants lapsed never counted on them.
    pub(super) fn take_lapsed(&mut self, hold: &HoldTerms, at_most: i64) -> Option<Grant> {
        let lapsed = self.lapsed.as_mut().filter(|lapsed| hold.opened_at < lapsed.expires_at)?;
        let credits = Some(lapsed.credits.min(at_most)).filter(|&credits| credits > 0)?;
        lapsed.credits -= credits;
        Some(Grant { credits, ..*lapsed })
    }
}

/// How much a backend asks to hold, and for how long.
#[derive(Debug, Clone, Copy)]
pub struct HoldSize {
    pub(super) min: i64,
    pub(super) max: i64,
    pub(super) ttl: Duration,
}

impl HoldSize {
    pub fn new(min: Option<f64>, max: f64, ttl: Option<f64>) -> Result<Self> {
        let max = whole("hold.max", max, 1..=MAX_CREDITS)?;
        let min = min.map_or(Ok(max), |min| whole("hold.min", min, 1..=max))?;
        Ok(Self { min, max, ttl: Self::ttl("hold.ttl", ttl)? })
    }

    pub fn ttl(field: &str, seconds: Option<f64>) -> Result<Duration> {
        let Some(seconds) = seconds else { return Ok(DEFAULT_TTL) };
        let seconds = whole(field, seconds, 1..=MAX_LIFETIME.as_secs().cast_signed())?;
        Ok(Duration::from_secs(seconds.cast_unsigned()))
    }
}

/// The time tells a hold from a later one that reuses its idempotency key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
pub struct HoldId {
    pub key: ReceiptKey,
    pub opened_at: Time,
}

impl HoldId {
    pub fn parse(text: &str) -> Option<Self> {
        let bytes = BASE32.decode(text.strip_prefix(PREFIX)?.as_bytes()).ok()?;
        let (key, time) = bytes.split_first_chunk()?;
        Some(Self { key: *key, opened_at: Time(i64::from_be_bytes(time.try_into().ok()?)) })
    }

    pub fn unknown() -> Error {
        Error::not_found("No hold has that id. A hold is forgotten 24 hours after it ends.")
    }
}

impl fmt::Display for HoldId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = [self.key.as_slice(), &self.opened_at.0.to_be_bytes()].concat();
        write!(f, "{PREFIX}{}", BASE32.encode(&bytes))
    }
}

impl From<HoldId> for String {
    fn from(id: HoldId) -> Self {
        id.to_string()
    }
}

/// A hold, as its backend sees it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Hold {
    pub id: HoldId,
    pub credits: i64,
    pub expires_at: Time,
}

/// A hold, as its receipt keeps it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct HoldTerms {
    pub opened_at: Time,
    pub max: i64,
    pub credits: i64,
    pub expires_at: Time,
    /// The payer's spending cap when the hold was made.
    pub spending_cap: Option<i64>,
}

impl HoldTerms {
    pub fn describe(&self, key: ReceiptKey) -> Hold {
        let id = HoldId { key, opened_at: self.opened_at };
        Hold { id, credits: self.credits, expires_at: self.expires_at }
    }
}
