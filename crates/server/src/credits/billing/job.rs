//! What waits in the queue for Stripe.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stripe::Report;
use crate::base::clock::{DAY, Time};
use crate::platform::queue::Job;

#[derive(Serialize, Deserialize)]
pub enum StripeJob {
    /// Read the account's subscriptions, because an event said to.
    Sync {
        account_id: String,
    },
    /// The same, at a time when an event may have been missed.
    Recheck {
        account_id: String,
    },
    Report {
        customer_id: String,
        report: Report,
    },
    /// Send invoices to the account's present email.
    Readdress {
        account_id: String,
    },
    /// End all that a deleted account was paying for.
    Close {
        customer_id: String,
        checkout_id: Option<String>,
        last_report: Option<Report>,
    },
}

impl Job for StripeJob {
    const QUEUE: &'static str = "stripe";

    /// Stripe takes meter events for 35 days.
    fn lifetime(&self) -> Duration {
        34 * DAY
    }

    fn name(&self, due: Time) -> Option<String> {
        match self {
            Self::Recheck { account_id } => Some(format!("recheck {account_id} {}", due.seconds())),
            _ => None,
        }
    }
}
