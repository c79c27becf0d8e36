//! Putting credits back into a purse.

use doorbell_server::base::clock::Time;

use super::charges::{Charge, Source};
use super::purse::{Grant, Purse};

impl Purse {
    /// Undoes the last `credits` of a charge.
    pub fn refund(&mut self, charge: &Charge, credits: i64, now: Time) {
        for &source in charge.credits.iter().rev().take(credits as usize) {
            let is_network = self.shares > 1;
            if source == Source::Allowance || is_network {
                for window in self.windows.values_mut() {
                    window.used -= i64::from(window.opened_at <= charge.at && window.used > 0);
                }
            }
            if charge.period == self.ended.len() {
                self.refund_in_period(source, now);
            } else if let Source::Grant(expiry @ Some(_)) = source {
                self.note("a refund to a grant after the period", true);
                self.returned += 1;
                self.add_to_grant(expiry, now);
            }
        }
    }

    fn refund_in_period(&mut self, source: Source, now: Time) {
        self.period.usage -= 1;
        let was_beyond = source == Source::OverageOrOverrun;
        let cancels_shortfall = !was_beyond && self.uncovered_shortfall() > 0;
        if let Source::Grant(expiry @ Some(_)) = source {
            self.return_to_grant(expiry, now);
        } else if self.period.overrun > 0 {
            self.note("a refund that cancels an overrun", true);
            self.period.overrun -= 1;
        } else if self.period.overage > 0 && !cancels_shortfall {
            self.note("a refund that cancels overage", true);
            self.period.overage -= 1;
        } else if !cancels_shortfall && let Some(expiry) = self.period.overrun_paid_by.pop() {
            self.note("a refund to a grant that paid an overrun", true);
            self.return_to_grant(Some(expiry), now);
        } else if source == Source::Grant(None) {
            self.return_to_grant(None, now);
        } else {
            self.note("a refund that cancels a shortfall", cancels_shortfall);
            self.period.from_allowance -= 1;
        }
    }

    fn return_to_grant(&mut self, expires_at: Option<Time>, now: Time) {
        self.period.from_grants -= 1;
        self.add_to_grant(expires_at, now);
    }

    fn add_to_grant(&mut self, expires_at: Option<Time>, now: Time) {
        if expires_at.is_some_and(|expiry| expiry <= now) {
            self.note("a refund to a grant that has expired", true);
            self.lapsed += 1;
        } else if let Some(grant) = self.grants.iter_mut().find(|it| it.expires_at == expires_at) {
            grant.left += 1;
        } else {
            self.grants.push(Grant { expires_at, left: 1 });
        }
    }
}
