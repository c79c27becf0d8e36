//! What a backend asks of a quota, and what it is told.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use doorbell_protocol::api::Allowance;
use doorbell_protocol::text::is_unprintable;

use super::meter::Meter;
use super::subject::{FINGERPRINT, NETWORK};
use crate::app::App;
use crate::base::clock::{MINUTE, Time};
use crate::base::config::MAX_CREDITS;
use crate::base::error::{Error, Result};
use crate::base::net::network_of;
use crate::identity::sessions::Caller;

pub enum Payer {
    Caller(Arc<Caller>),
    /// An account's id.
    Account(String),
    /// Its use counts against its network too, since fingerprints are free to invent.
    Anonymous {
        subject: String,
        network: String,
    },
}

impl Payer {
    pub fn anonymous(fingerprint: &str, ip: IpAddr) -> Self {
        Self::Anonymous {
            subject: format!("{FINGERPRINT}{fingerprint}"),
            network: format!("{NETWORK}{}", network_of(ip)),
        }
    }

    pub(super) fn subject(&self) -> &String {
        match self {
            Self::Caller(caller) => &caller.user.id,
            Self::Account(subject) | Self::Anonymous { subject, .. } => subject,
        }
    }

    pub(super) fn network(&self) -> Option<&String> {
        if let Self::Anonymous { network, .. } = self { Some(network) } else { None }
    }

    pub(super) fn session_id(&self) -> &str {
        if let Self::Caller(caller) = self { &caller.session_id } else { "" }
    }
}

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

pub struct ChargeRequest {
    pub payer: Payer,
    pub operation: Operation,
    pub feature: Option<String>,
    pub cost: Cost,
    pub idempotency_key: Option<String>,
}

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

impl ChargeRequest {
    pub(super) fn validate(&self) -> Result<()> {
        match &self.idempotency_key {
            Some(key) if !(1..=255).contains(&key.len()) || key.contains(is_unprintable) => {
                Err(Error::invalid("`idempotency_key` must be 1 to 255 printable characters."))
            }
            None if self.operation == Operation::Refund => {
                Err(Error::invalid("`idempotency_key` must name the charge to give back."))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn may_write(&self) -> bool {
        self.cost.get() > 0 || self.idempotency_key.is_some()
    }

    pub(super) fn verdict(
        &self,
        app: &App,
        own: &Meter,
        network: Option<&Meter>,
        replayed: bool,
        now: Time,
    ) -> Verdict {
        Verdict {
            refusal: self.refusal(app, own, network, replayed, now),
            allowance: own.allowance(&app.config, network),
            replayed,
        }
    }

    /// A check is judged before it is charged, and anything else after. A replay is already paid.
    pub(super) fn refusal(
        &self,
        app: &App,
        own: &Meter,
        network: Option<&Meter>,
        replayed: bool,
        now: Time,
    ) -> Option<Reason> {
        let remaining = own.remaining(&app.config, network);
        if self.operation != Operation::Check {
            return (remaining == 0).then_some(Reason::QuotaExceeded);
        }
        let (_, plan) = own.plan(&app.config);
        if self.feature.as_ref().is_some_and(|feature| !plan.features.contains(feature)) {
            return Some(Reason::FeatureNotInPlan);
        }
        if replayed {
            return None;
        }
        if remaining < self.cost.get().max(1) {
            return Some(Reason::QuotaExceeded);
        }
        let rate = plan.requests_per_minute?;
        let shares = u32::from(app.config.anonymous.fingerprints_per_address);
        let admit = |meter: &Meter, rate| {
            app.throttle.admit(("checks", &meter.subject.name), rate, MINUTE, now)
        };
        let admitted = admit(own, rate).and_then(|()| {
            network.map_or(Ok(()), |network| admit(network, rate.saturating_mul(shares)))
        });
        admitted.err().map(Reason::RateLimited)
    }
}
