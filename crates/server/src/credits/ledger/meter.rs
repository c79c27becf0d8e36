//! One subject's plan and what it has spent.

use doorbell_protocol::api::Allowance;

use super::DailyUsage;
use super::period::{billed_month_end, month_end};
use super::subject::{Kind, Subject};
use crate::base::clock::Time;
use crate::base::config::{ANONYMOUS, Config, FREE, Plan};

static NO_PLAN: Plan = Plan {
    credits: 0,
    features: Vec::new(),
    requests_per_minute: None,
    stripe_price: None,
    overage: None,
};

#[derive(Clone, Default, PartialEq)]
pub struct Meter {
    pub subject: Subject,
    pub anchor: Time,
    /// The operator's choice, which wins over the subscription.
    pub assigned_plan: Option<String>,
    pub subscribed_plan: Option<String>,
    pub paying: bool,
    pub billing_start: Option<Time>,
    pub billing_end: Option<Time>,
    /// Counts resets, so that a refund can tell whether its charge is still on the meter.
    pub period: i64,
    pub resets_at: Time,
    pub used: i64,
    pub granted: i64,
    /// How much of `used` is billed.
    pub overage: i64,
    /// Billed credits that Stripe has yet to be told of; below zero after a late refund.
    pub unreported: i64,
    pub tally: DailyUsage,
}

/// A subscription that keeps its plan.
pub struct Subscription {
    pub plan: String,
    /// Overage can be billed: it is metered, and neither on trial nor behind with payment.
    pub paying: bool,
    pub period: Option<(Time, Time)>,
}

/// What a meter's plan allows it this period.
struct Terms<'a> {
    name: &'a str,
    plan: &'a Plan,
    included: i64,
    /// How much more may be spent and billed, if anything can be billed.
    overage: Option<i64>,
    limit: i64,
}

impl Meter {
    /// An anonymous subject has a meter before it has a row. Its months are the calendar's.
    pub fn unused(subject: &str) -> Option<Self> {
        let unused = || Self { subject: subject.to_owned().into(), ..Self::default() };
        Kind::of(subject).is_anonymous().then(unused)
    }

    /// When time alone next changes a verdict on this meter. Nothing may be cached past that.
    pub fn next_change(&self) -> Time {
        self.resets_at
    }

    pub fn rolled_to(self, now: Time) -> Self {
        if now < self.resets_at {
            return self;
        }
        Self {
            period: self.period + 1,
            resets_at: self.month_end(now),
            used: 0,
            granted: 0,
            overage: 0,
            ..self
        }
    }

    fn month_end(&self, now: Time) -> Time {
        match self.billing_start.zip(self.billing_end) {
            Some((start, end)) => billed_month_end(start, end, now),
            None => month_end(self.anchor, now),
        }
    }

    /// Moves to the subscription's calendar. What was spent stays spent until that next resets.
    pub fn subscribe(&mut self, subscription: Option<Subscription>, now: Time) {
        self.paying = subscription.as_ref().is_some_and(|subscription| subscription.paying);
        (self.billing_start, self.billing_end) =
            subscription.as_ref().and_then(|subscription| subscription.period).unzip();
        self.subscribed_plan = subscription.map(|subscription| subscription.plan);
        // A renewal may be heard of just before our clock reaches the reset that it brings.
        if self.billing_start != Some(self.resets_at) {
            self.resets_at = self.month_end(now);
        }
    }

    pub fn plan<'a>(&self, config: &'a Config) -> (&'a str, &'a Plan) {
        let named =
            |name: &str| config.plans.get_key_value(name).map(|(name, plan)| (name.as_str(), plan));
        if self.subject.kind.is_anonymous() {
            return named(ANONYMOUS).unwrap_or((ANONYMOUS, &NO_PLAN));
        }
        let chosen = self.assigned_plan.as_deref().or(self.subscribed_plan.as_deref());
        chosen.and_then(named).or_else(|| named(FREE)).unwrap_or((FREE, &NO_PLAN))
    }

    fn terms<'a>(&self, config: &'a Config) -> Terms<'a> {
        let (name, plan) = self.plan(config);
        let shares = match self.subject.kind {
            Kind::Network => config.anonymous.fingerprints_per_address,
            Kind::Account | Kind::Fingerprint => 1,
        };
        let included = (plan.credits * i64::from(shares)).saturating_add(self.granted);
        let is_billable = self.paying && self.subscribed_plan.as_deref() == Some(name);
        let overage = plan.overage.as_ref().filter(|_| is_billable).map(|overage| overage.limit);
        Terms {
            name,
            plan,
            included,
            overage,
            limit: included.saturating_add(overage.unwrap_or(0)),
        }
    }

    /// What can still be spent, given the cap on an anonymous caller's `network`.
    pub fn remaining(&self, config: &Config, network: Option<&Self>) -> i64 {
        let own = self.terms(config).limit.saturating_sub(self.used).max(0);
        network.map_or(own, |network| own.min(network.remaining(config, None)))
    }

    pub fn allowance(&self, config: &Config, network: Option<&Self>) -> Allowance {
        let terms = self.terms(config);
        Allowance {
            plan: terms.name.to_owned(),
            features: terms.plan.features.clone(),
            usage: self.used,
            limit: terms.limit,
            remaining: self.remaining(config, network),
            resets_at: self.resets_at.into(),
            included: terms.overage.map(|_| terms.included),
        }
    }

    /// Only the part of this cost that lies between the included credits and the limit is billed.
    pub fn spend(&mut self, config: &Config, cost: i64) {
        let (before, terms) = (self.used, self.terms(config));
        self.used = before.saturating_add(cost);
        if let Some(max_overage) = terms.overage {
            let excess = self.used.min(terms.limit) - before.max(terms.included);
            let billed = excess.min(max_overage - self.overage).max(0);
            self.overage += billed;
            self.unreported += billed;
        }
    }

    /// Raises this period's limit.
    pub fn grant(&mut self, credits: i64) {
        self.granted = self.granted.saturating_add(credits);
    }

    pub fn give_back(&mut self, config: &Config, cost: i64) {
        self.used = (self.used - cost).max(0);
        let still_over = (self.used - self.terms(config).included).max(0);
        let unbilled = (self.overage - still_over).clamp(0, cost.max(0));
        self.overage -= unbilled;
        self.unreported -= unbilled;
    }
}
