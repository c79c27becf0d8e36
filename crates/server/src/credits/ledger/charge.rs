//! What is asked of a payer's credits, and the verdict.

use std::time::Duration;

use doorbell_protocol::api::Allowance;

use super::Meter;
use crate::base::config::{Config, MAX_CREDITS};
use crate::base::error::{Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// Charge if the plan allows it.
    Check,
    /// Charge for work already done, even past the limit.
    Record,
    /// Give back the charge with this key.
    Refund,
}

/// A number of credits that is known to be whole, not negative and not absurd.
#[derive(Clone, Copy)]
pub struct Cost(i64);

impl Cost {
    /// Takes a float, since some languages write 5 as `5.0`.
    pub fn new(cost: f64) -> Result<Self> {
        if cost.fract() == 0.0 && (0.0..=MAX_CREDITS as f64).contains(&cost) {
            return Ok(Self(cost as i64));
        }
        Err(Error::invalid(format!("`cost` must be a whole number from 0 to {MAX_CREDITS}.")))
    }

    pub fn get(self) -> i64 {
        self.0
    }
}

pub struct Charge<'a> {
    pub operation: Operation,
    pub subject: &'a str,
    /// An anonymous caller's network, which is charged too.
    pub network: Option<&'a str>,
    pub session_id: &'a str,
    pub feature: Option<&'a str>,
    pub cost: Cost,
}

/// Counts a subject's request against so many a minute, or says how long it must wait.
pub type Admit<'a> = &'a (dyn Fn(&str, u32) -> Result<(), Duration> + Sync);

#[must_use]
pub struct Verdict {
    pub refusal: Option<Reason>,
    pub allowance: Allowance,
    pub replayed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    FeatureNotInPlan,
    QuotaExceeded,
    RateLimited(Duration),
}

impl Reason {
    pub fn code(self) -> &'static str {
        match self {
            Self::FeatureNotInPlan => "feature_not_in_plan",
            Self::QuotaExceeded => "quota_exceeded",
            Self::RateLimited(_) => "rate_limited",
        }
    }
}

impl Charge<'_> {
    pub fn verdict(
        &self,
        config: &Config,
        own: &Meter,
        network: Option<&Meter>,
        replayed: bool,
        admit: Admit<'_>,
    ) -> Verdict {
        Verdict {
            refusal: self.refusal(config, own, network, replayed, admit),
            allowance: own.allowance(config, network),
            replayed,
        }
    }

    /// A check is judged before it is charged, and anything else after. A replay is already paid.
    pub(super) fn refusal(
        &self,
        config: &Config,
        own: &Meter,
        network: Option<&Meter>,
        replayed: bool,
        admit: Admit<'_>,
    ) -> Option<Reason> {
        let remaining = own.remaining(config, network);
        if self.operation != Operation::Check {
            return (remaining == 0).then_some(Reason::QuotaExceeded);
        }
        let (_, plan) = own.plan(config);
        if self.feature.is_some_and(|wanted| !plan.features.iter().any(|feature| feature == wanted))
        {
            return Some(Reason::FeatureNotInPlan);
        }
        if replayed {
            return None;
        }
        if remaining < self.cost.get().max(1) {
            return Some(Reason::QuotaExceeded);
        }
        let rate = plan.requests_per_minute?;
        let shares = u32::from(config.anonymous.fingerprints_per_address);
        let admitted = admit(&own.subject.name, rate).and_then(|()| {
            network
                .map_or(Ok(()), |network| admit(&network.subject.name, rate.saturating_mul(shares)))
        });
        admitted.err().map(Reason::RateLimited)
    }
}
