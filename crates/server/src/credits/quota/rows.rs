//! The ledger's state as rows.

use crate::base::clock::{DAY, Time};
use crate::base::error::DbError;
use crate::credits::ledger::{DailyUsage, Kind, Meter, Receipt, ReceiptKey, Subject};
use crate::platform::db::{FromRow, Query, Row, from_row, sql};

macro_rules! columns {
    () => {
        "subject, anchor, assigned_plan, subscribed_plan, paying, billing_start, billing_end,
         period, resets_at, used, granted, overage, unreported, tally_day, tally_session, tally"
    };
}

from_row!(Meter {
    subject,
    anchor,
    assigned_plan,
    subscribed_plan,
    paying,
    billing_start,
    billing_end,
    period,
    resets_at,
    used,
    granted,
    overage,
    unreported,
    tally,
});
from_row!(DailyUsage { day, session_id, credits });
from_row!(Receipt { network, session_id, cost, period, refunded, expires_at });

impl FromRow for Subject {
    fn read(row: &mut Row) -> Result<Self, DbError> {
        String::read(row).map(Self::from)
    }
}

pub fn select_meter(subject: &str) -> Query {
    sql!(concat!("SELECT ", columns!(), " FROM quotas WHERE subject = $1"), subject)
}

/// Selects and locks the row. An anonymous subject is given one, which expires unless saved.
pub fn lock_meter(subject: &str) -> Query {
    if !Kind::of(subject).is_anonymous() {
        return select_meter(subject).locking();
    }
    sql!(
        concat!(
            "INSERT INTO quotas (subject, anchor, expires_at) VALUES ($1, 0, 0)
             ON CONFLICT (subject) DO UPDATE SET anchor = 0 RETURNING ",
            columns!()
        ),
        subject
    )
}

pub fn save_counts(meter: &Meter) -> Query {
    sql!(
        "UPDATE quotas SET period = $2, resets_at = $3, used = $4, granted = $5, overage = $6,
             unreported = $7, expires_at = $8, tally_day = $9, tally_session = $10, tally = $11
         WHERE subject = $1",
        meter.subject.name,
        meter.period,
        meter.resets_at,
        meter.used,
        meter.granted,
        meter.overage,
        meter.unreported,
        // The row outlives the last receipt that refers to its period.
        meter.subject.kind.is_anonymous().then(|| meter.resets_at + 2 * DAY),
        meter.tally.day,
        meter.tally.session_id,
        meter.tally.credits,
    )
}

pub fn save_plan(meter: &Meter) -> Query {
    sql!(
        "UPDATE quotas SET assigned_plan = $2, subscribed_plan = $3, paying = $4,
             billing_start = $5, billing_end = $6
         WHERE subject = $1",
        meter.subject.name,
        meter.assigned_plan,
        meter.subscribed_plan,
        meter.paying,
        meter.billing_start,
        meter.billing_end,
    )
}

pub fn select_receipt(key: &ReceiptKey, now: Time) -> Query {
    sql!(
        "SELECT network, session_id, cost, period, refunded, expires_at FROM receipts
         WHERE key_hash = $1 AND expires_at > $2",
        key,
        now
    )
}

pub fn save_receipt(key: &ReceiptKey, receipt: &Receipt) -> Query {
    sql!(
        "INSERT INTO receipts (key_hash, network, session_id, cost, period, refunded, expires_at)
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
}

pub fn add_usage(account_id: &str, usage: &DailyUsage) -> Query {
    sql!(
        "INSERT INTO daily_usage (account_id, day, session_id, credits)
         VALUES ($1, $2, $3, $4)
         ON CONFLICT (account_id, day, session_id)
         DO UPDATE SET credits = daily_usage.credits + $4",
        account_id,
        usage.day,
        usage.session_id,
        usage.credits,
    )
}
