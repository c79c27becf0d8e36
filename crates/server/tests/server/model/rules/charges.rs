//! Drawing credits from a purse.

use doorbell_server::base::clock::Time;

use super::purse::{Purse, Window};

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Allowance,
    Grant(Option<Time>),
    OverageOrOverrun,
}

pub struct Charge {
    pub at: Time,
    pub period: usize,
    /// Where each of its credits came from, in order.
    pub credits: Vec<Source>,
}

/// What a hold promises for the first credits of its settle.
#[derive(Clone, Copy, Default)]
pub struct Promise {
    pub credits: i64,
    pub cap: Option<i64>,
    /// When the hold was made, if it is still open.
    pub open_since: Option<Time>,
}

impl Purse {
    /// Takes one credit at a time from the first source that has one.
    pub fn charge(&mut self, cost: i64, promise: Promise, now: Time) -> Charge {
        let may_bill = self.window_room() >= self.allowance_left();
        let promise_for = |credit| Some(promise).filter(|promise| credit < promise.credits);
        let credits = (0..cost).map(|credit| self.take_one(promise_for(credit), may_bill, now));
        Charge { at: now, credits: credits.collect(), period: self.ended.len() }
    }

    fn take_one(&mut self, promise: Option<Promise>, may_bill: bool, now: Time) -> Source {
        self.period.usage += 1;
        let has_allowance = self.allowance_left() > 0;
        let has_room = |cap| may_bill && self.overage_room(cap) > 0;
        let (is_under_cap, is_under_limit) = (has_room(self.terms.cap), has_room(None));
        let is_agreed = promise.is_some_and(|promise| has_room(promise.cap));
        let held_since = promise.and_then(|promise| promise.open_since).unwrap_or(Time::NEVER);
        if has_allowance && self.window_room() > 0 {
            self.take_from_allowance(now)
        } else if self.kept.credits > 0 && held_since < self.kept.lapsed_at {
            self.note("a settle paid by a grant that had lapsed", true);
            self.kept.credits -= 1;
            self.lapsed -= 1;
            self.period.from_grants += 1;
            Source::Grant(Some(self.kept.lapsed_at))
        } else if let Some(expiry) = self.take_from_grants() {
            self.note("a grant spent behind a full window", has_allowance);
            Source::Grant(expiry)
        } else if has_allowance {
            self.note("allowance drawn past a window", true);
            self.take_from_allowance(now)
        } else if is_under_cap || is_agreed {
            self.note(if is_under_cap { "overage" } else { "a settle past a lowered cap" }, true);
            self.period.overage += 1;
            Source::OverageOrOverrun
        } else {
            self.period.overrun += 1;
            self.period.capped += i64::from(is_under_limit);
            Source::OverageOrOverrun
        }
    }

    fn take_from_allowance(&mut self, now: Time) -> Source {
        self.period.from_allowance += 1;
        for &(every, _) in self.terms.plan().windows {
            self.windows.entry(every).or_insert(Window { opened_at: now, used: 0 });
        }
        self.windows.values_mut().for_each(|window| window.used += 1);
        Source::Allowance
    }

    /// Gives the expiry of the grant that the credit came from.
    fn take_from_grants(&mut self) -> Option<Option<Time>> {
        let &(expiry, _) = self.spendable_grants().first()?;
        let index = self.grants.iter().position(|grant| grant.expires_at == expiry)?;
        self.grants[index].left -= 1;
        self.grants.retain(|grant| grant.left > 0);
        self.period.from_grants += 1;
        Some(expiry)
    }

    pub fn pay_overrun(&mut self) {
        while self.period.overrun > 0 {
            if self.allowance_left() > 0 {
                self.note("an overrun paid by the allowance", true);
                self.period.from_allowance += 1;
            } else if let Some(expiry) = self.take_from_grants() {
                self.note("an overrun paid by a grant", true);
                self.period.overrun_paid_by.extend(expiry);
            } else {
                return;
            }
            self.period.overrun -= 1;
        }
    }

    pub fn set_cap(&mut self, cap: Option<i64>) {
        let added = self.unbilled(cap) - self.unbilled(self.terms.cap);
        let billed = added.clamp(0, self.period.overrun.min(self.period.capped));
        self.note(
            "an overrun that no cap caused stays unbilled",
            billed < added.min(self.period.overrun),
        );
        self.period.capped -= billed;
        self.note("an overrun billed under a higher cap", billed > 0);
        self.period.overrun -= billed;
        self.period.overage += billed;
        self.terms.cap = cap;
    }
}
