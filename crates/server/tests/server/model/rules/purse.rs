//! One payer's credits, and the figures that follow from them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use doorbell_server::base::clock::Time;

use super::terms::Terms;
use crate::model::observed::{self, Figures, Flows};

#[derive(Default)]
pub struct Purse {
    pub terms: Terms,
    /// How many times the plan's credits it gets.
    pub shares: i64,
    pub period: Period,
    pub ended: Vec<Period>,
    pub grants: Vec<Grant>,
    /// Those that are open, by their length.
    pub windows: BTreeMap<Duration, Window>,
    pub kept: Kept,
    pub granted: i64,
    pub lapsed: i64,
    /// Returned to grants by refunds that came after their period.
    pub returned: i64,
    pub reported: i64,
    pub seen: BTreeSet<&'static str>,
}

#[derive(Default)]
pub struct Period {
    pub opened_at: Time,
    pub resets_at: Time,
    pub usage: i64,
    pub from_allowance: i64,
    pub from_grants: i64,
    pub overage: i64,
    pub overrun: i64,
    /// Credits that ran over only because of the cap.
    pub capped: i64,
    /// For each credit of an overrun that a lasting grant has paid, that grant's expiry.
    pub overrun_paid_by: Vec<Time>,
}

pub struct Grant {
    /// A period grant has none.
    pub expires_at: Option<Time>,
    pub left: i64,
}

/// The grants that have lapsed under open holds.
#[derive(Default)]
pub struct Kept {
    pub credits: i64,
    pub lapsed_at: Time,
}

pub struct Window {
    pub opened_at: Time,
    pub used: i64,
}

impl Purse {
    pub fn new(default_plan: &'static str, shares: i64, created_at: Time, now: Time) -> Self {
        let terms = Terms { default_plan, created_at, ..Terms::default() };
        let (opened_at, resets_at) = terms.month(now);
        let period = Period { opened_at, resets_at, ..Period::default() };
        Self { terms, shares, period, ..Self::default() }
    }

    pub fn note(&mut self, case: &'static str, has_happened: bool) {
        self.seen.extend(has_happened.then_some(case));
    }

    pub fn allowance(&self) -> i64 {
        self.terms.plan().credits * self.shares
    }

    pub fn allowance_left(&self) -> i64 {
        (self.allowance() - self.period.from_allowance).max(0)
    }

    pub fn shortfall(&self) -> i64 {
        (self.period.from_allowance - self.allowance()).max(0)
    }

    /// The part that period grants haven't taken up.
    pub fn uncovered_shortfall(&self) -> i64 {
        (self.shortfall() - self.grants_left(|expiry| expiry.is_none())).max(0)
    }

    fn grants_left(&self, counts: impl Fn(Option<Time>) -> bool) -> i64 {
        self.grants.iter().filter(|grant| counts(grant.expires_at)).map(|grant| grant.left).sum()
    }

    /// What the grants with each expiry can give, in the order in which they are spent.
    pub fn spendable_grants(&self) -> Vec<(Option<Time>, i64)> {
        let mut expiries: Vec<_> = self.grants.iter().map(|grant| grant.expires_at).collect();
        expiries.sort_by_key(|expiry| (expiry.unwrap_or(self.period.resets_at), expiry.is_none()));
        expiries.dedup();
        let spendable = |expiry: Option<Time>| {
            let taken_up = if expiry.is_none() { self.shortfall() } else { 0 };
            (expiry, self.grants_left(|other| other == expiry) - taken_up)
        };
        expiries.into_iter().map(spendable).filter(|&(_, credits)| credits > 0).collect()
    }

    /// The length of each of the plan's windows, and the room in it.
    pub fn window_rooms(&self) -> impl Iterator<Item = (Duration, i64)> {
        self.terms.plan().windows.iter().map(|&(every, credits)| {
            let used = self.windows.get(&every).map_or(0, |window| window.used);
            (every, (credits * self.shares - used).max(0))
        })
    }

    pub fn window_room(&self) -> i64 {
        self.window_rooms().map(|(_, room)| room).min().unwrap_or(i64::MAX)
    }

    /// The room for overage under this cap, were there no overrun.
    pub fn unbilled(&self, cap: Option<i64>) -> i64 {
        let limit = self.terms.overage_limit(cap).unwrap_or(0);
        (limit - self.period.overage - self.uncovered_shortfall()).max(0)
    }

    pub fn overage_room(&self, cap: Option<i64>) -> i64 {
        (self.unbilled(cap) - self.period.overrun).max(0)
    }

    /// What the sources would give with this much room in the windows, and under this cap.
    pub fn can_give(&self, window_room: i64, cap: Option<i64>) -> i64 {
        let grants: i64 = self.spendable_grants().iter().map(|(_, credits)| credits).sum();
        let overage = if window_room < self.allowance_left() { 0 } else { self.overage_room(cap) };
        self.allowance_left().min(window_room) + grants + overage
    }

    pub fn figures(&self, held: i64, remaining: i64) -> Figures {
        let Period { usage, overage, resets_at, from_grants, .. } = self.period;
        let included = self.allowance() + from_grants + self.grants_left(|_| true);
        let overage_limit = self.terms.overage_limit(self.terms.cap);
        let window = |&(every, credits): &(Duration, i64)| observed::Window {
            every: every.as_secs(),
            credits,
            used: self.windows.get(&every).map_or(0, |window| window.used),
            resets_at: self.windows.get(&every).map(|window| window.opened_at + every),
        };
        Figures {
            plan: self.terms.plan().name.into(),
            usage,
            held,
            balance: self.grants_left(|expiry| expiry > Some(resets_at)),
            included: overage_limit.map(|_| included),
            limit: included + overage_limit.map_or(0, |limit| limit.max(overage)),
            remaining,
            overage: (overage_limit.is_some() || overage > 0).then_some(overage),
            spending_cap: self.terms.cap,
            resets_at,
            windows: self.terms.plan().windows.iter().map(window).collect(),
        }
    }

    pub fn listed_grants(&self) -> Vec<observed::Grant> {
        let mut by_expiry = BTreeMap::new();
        for (expiry, credits) in self.spendable_grants() {
            *by_expiry.entry(expiry.unwrap_or(self.period.resets_at)).or_default() += credits;
        }
        let listed = |(expiry, credits)| observed::Grant {
            credits,
            expires_at: Some(expiry).filter(|&expiry| expiry != Time::NEVER),
        };
        by_expiry.into_iter().take(20).map(listed).collect()
    }

    pub fn flows(&self) -> Flows {
        let ended = |of: fn(&Period) -> i64| self.ended.iter().map(of).sum::<i64>();
        let ever = |of: fn(&Period) -> i64| ended(of) + of(&self.period);
        Flows {
            allowances: ended(|period| period.from_allowance) + self.allowance(),
            granted: self.granted,
            spent: ever(|period| period.usage - period.overage - period.overrun) - self.returned,
            lapsed: self.lapsed,
            left: self.allowance() - self.period.from_allowance + self.grants_left(|_| true),
            billed: ever(|period| period.overage),
            reported: self.reported,
        }
    }
}
