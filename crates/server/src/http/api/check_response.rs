//! The answer to a check, a charge or a refund.

use doorbell_protocol::api::{Allowance, User};
use doorbell_protocol::credits::CreditDetails;
use serde::Serialize;
use utoipa::ToSchema;

use super::advice::Advice;
use super::holds::Hold;
use crate::base::error::{OrFault, Result};
use crate::credits::ledger::{Figures, Reason, Verdict};
use crate::http::call::Call;
use crate::http::problem::whole_seconds;

#[derive(Default, Serialize, ToSchema)]
pub struct CheckResponse {
    /// Whether the caller is signed in.
    active: bool,
    allowed: bool,
    /// `invalid_token`, `account_disabled`, `feature_not_in_plan`, `quota_exceeded` or
    /// `rate_limited`.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    /// Seconds, with `rate_limited` and `quota_exceeded`.
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u64>,
    #[serde(flatten)]
    #[schema(ignore)]
    advice: Option<Advice>,
    /// Present when a hold was asked for and allowed.
    #[serde(skip_serializing_if = "Option::is_none")]
    hold: Option<Hold>,
    #[serde(flatten)]
    #[schema(ignore, value_type = Object)]
    figures: Option<Figures>,
    /// Present when the idempotency key had been seen, and nothing changed this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    replayed: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct Who<'a> {
    #[schema(required = false)]
    pub user: &'a User,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_id: Option<&'a str>,
}

/// An answer, with who is signed in, and the plan's figures unless the token was invalid.
pub struct Reply;

impl utoipa::PartialSchema for Reply {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        use utoipa::openapi::{RefOr, Schema};
        let mut response = CheckResponse::schema();
        for part in [Who::schema(), Allowance::schema(), CreditDetails::schema(), Advice::schema()]
        {
            if let (RefOr::T(Schema::Object(response)), RefOr::T(Schema::Object(part))) =
                (&mut response, part)
            {
                response.properties.extend(part.properties);
            }
        }
        response
    }
}

impl ToSchema for Reply {}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut json = Vec::with_capacity(512);
    serde_json::to_writer(&mut json, value).or_fault("encode a reply")?;
    Ok(json)
}

impl CheckResponse {
    pub fn without_figures(reason: &'static str) -> Self {
        Self { reason: Some(reason), ..Self::default() }
    }

    pub fn new(call: &Call, verdict: Verdict, active: bool, account_id: Option<&String>) -> Self {
        let Verdict { refusal, figures, hold, replayed } = verdict;
        let (now, remaining) = (call.ctx.now, figures.allowance.remaining);
        let (wait, advice) = match refusal {
            Some(Reason::RateLimited(wait)) => (Some(wait), None),
            Some(Reason::QuotaExceeded(shortage)) => {
                let account_id = account_id.map(String::as_str);
                let advice = Advice::new(call.app(), account_id, shortage, remaining, now);
                (Some(now.until(shortage.retry_at)), Some(advice))
            }
            Some(Reason::FeatureNotInPlan) | None => (None, None),
        };
        Self {
            active,
            allowed: refusal.is_none(),
            reason: refusal.map(Reason::code),
            retry_after: wait.map(whole_seconds),
            advice,
            hold: hold.map(Hold::from),
            figures: Some(figures),
            replayed: replayed.then_some(true),
        }
    }

    /// `who` is a [`Who`] that is already encoded, or nothing.
    pub fn encode_with(&self, who: &[u8]) -> Result<Vec<u8>> {
        let mut json = encode(self)?;
        if let [b'{', fields @ ..] = who {
            json.pop();
            json.push(b',');
            json.extend_from_slice(fields);
        }
        Ok(json)
    }
}
