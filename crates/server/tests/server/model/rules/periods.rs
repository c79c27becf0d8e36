//! What time and subscriptions do to a purse.

use doorbell_server::base::clock::Time;
use doorbell_server::credits::ledger::Status;

use super::purse::{Grant, Period, Purse};
use crate::model::action::Subscription;

impl Purse {
    /// Goes through every end of a plan or a period up to `now`, in order.
    pub fn pass_time(&mut self, now: Time) {
        loop {
            let plan_end = self.terms.assigned_until.unwrap_or(Time::NEVER);
            let next = now.min(plan_end).min(self.period.resets_at);
            let is_reset = next == self.period.resets_at;
            if is_reset {
                self.use_up_period_grants();
            }
            self.lapse_grants(next);
            self.windows.retain(|&every, window| next < window.opened_at + every);
            if next == plan_end {
                self.note("a plan that ends", true);
                (self.terms.assigned, self.terms.assigned_until) = (None, None);
            }
            if is_reset {
                self.note("an overrun forgiven", self.period.overrun > 0);
                self.note("a window that outlasts its period", !self.windows.is_empty());
                self.start_period(next, 0);
            }
            self.pay_overrun();
            if next == now {
                return;
            }
        }
    }

    fn lapse_grants(&mut self, now: Time) {
        let end = |grant: &Grant| grant.expires_at.unwrap_or(self.period.resets_at);
        for grant in self.grants.extract_if(.., |grant| end(grant) <= now) {
            self.seen.insert("a grant that lapses");
            self.lapsed += grant.left;
            self.kept.credits += grant.left;
            self.kept.lapsed_at = self.kept.lapsed_at.max(end(&grant));
        }
    }

    /// Those that a shortfall has taken up go with the period.
    fn use_up_period_grants(&mut self) {
        let mut shortfall = self.shortfall();
        for grant in self.grants.iter_mut().filter(|grant| grant.expires_at.is_none()) {
            let taken = shortfall.min(grant.left);
            (grant.left, shortfall) = (grant.left - taken, shortfall - taken);
            self.lapsed += taken;
        }
        self.grants.retain(|grant| grant.left > 0);
    }

    fn start_period(&mut self, now: Time, carried: i64) {
        let period = Period {
            opened_at: now,
            resets_at: self.terms.month(now).1,
            usage: carried,
            from_allowance: carried,
            ..Period::default()
        };
        self.ended.push(std::mem::replace(&mut self.period, period));
    }

    pub fn subscribe(&mut self, new: Option<Subscription>, now: Time) {
        let carried = new.and_then(|new| self.carried_into(new, now));
        if carried.is_some() {
            self.use_up_period_grants();
        }
        self.terms.is_paid = new.is_some_and(|new| match new.status {
            Status::Trial => false,
            Status::Paid => true,
            Status::PastDue => self.terms.is_paid,
        });
        self.terms.has_ever_subscribed |= new.is_some();
        self.terms.subscription = new;
        match carried {
            Some(carried) => self.start_period(now, carried),
            None => self.period.resets_at = self.terms.month(now).1,
        }
    }

    /// If the subscription starts a period early, the usage that this period starts with.
    fn carried_into(&mut self, new: Subscription, now: Time) -> Option<i64> {
        let is_early = new.start > self.period.opened_at;
        if !is_early || !self.terms.has_ever_subscribed || new.status == Status::Trial {
            return None;
        }
        if !self.terms.is_paid {
            self.note("a newly paid period", new.status == Status::Paid);
            return (new.status == Status::Paid).then_some(0);
        }
        self.terms.subscription.filter(|old| old.start != new.start)?;
        let (start, end) = self.terms.month(now);
        let share = self.allowance() * (new.start.0 - start.0) / (end.0 - start.0);
        let drawn = self.period.from_allowance - self.shortfall() + self.uncovered_shortfall();
        let carried = (drawn - share).max(0);
        self.note("usage carried over", carried > 0 && share > 0);
        Some(carried)
    }
}
