//! `/v1/auth`, for proxies that ask before they pass a request on.

use std::sync::Arc;

use axum::extract::RawQuery;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use utoipa::IntoParams;

use super::advice::Advice;
use super::extras::{self, Field};
use crate::base::error::{Error, Result};
use crate::credits::ledger::{Cost, Limit, Operation, Reason};
use crate::credits::quota::{self, ChargeRequest, Label, Payer};
use crate::http::call::Call;
use crate::http::problem::{PublicError, whole_seconds};

/// An empty parameter counts as absent.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Params {
    feature: Option<String>,
    #[param(value_type = Option<i64>, minimum = 0, maximum = 1_000_000_000_000_i64)]
    cost: Option<String>,
    idempotency_key: Option<String>,
    /// With `nginx`, a 429 is sent as 403 with `X-Doorbell-Status: 429`.
    proxy: Option<String>,
}

/// A proxy can't settle, so it has no holds.
const FIELDS: &[Field] =
    &[("cost", &["hold", "hold_max"]), ("feature", &[]), extras::IDEMPOTENCY_KEY, ("proxy", &[])];

/// Forward auth. Any method does the same.
#[utoipa::path(
    get,
    path = "/v1/auth",
    tag = "backend",
    security(("token" = [])),
    params(
        Params,
        ("label" = Option<String>, Query, description = "What usage is shown by"),
    ),
    responses(
        (status = 200, description = "Allowed; see `X-Doorbell-User-Id`, `-Email` and `-Plan`"),
    ),
)]
pub async fn authorize(RawQuery(query): RawQuery, call: Call) -> Result<Response> {
    let caller = call.caller().await.inspect_err(|error| {
        if let Error::Refused(_) = error {
            call.web.metrics.count_check("invalid_token");
        }
    })?;
    let query = query.unwrap_or_default();
    let params: Params = serde_urlencoded::from_str(&query)
        .map_err(|_| Error::invalid("A query parameter is repeated."))?;
    extras::check_query(&query, FIELDS)?;
    // The query may be the caller's own, where `label` can mean anything.
    let label = url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "label");
    let label = label.and_then(|(_, text)| Label::new(&text).ok()).unwrap_or_default();
    let [feature, cost, key] = [params.feature, params.cost, params.idempotency_key]
        .map(|value| value.filter(|value| !value.is_empty()));
    let cost = Cost::new(cost.map_or(0.0, |cost| cost.parse().unwrap_or(f64::NAN)))?;
    let (payer, check) = (Payer::Caller(Arc::clone(&caller)), Operation::Check(cost));
    let request = ChargeRequest::new(payer, check, feature, label, key.as_deref())?;
    let verdict = quota::decide(call.app(), request, call.ctx.now).await?.verdict;
    call.web.metrics.count_check(verdict.refusal.map_or("allowed", Reason::code));

    let Some(reason) = verdict.refusal else {
        let identity = [
            ("x-doorbell-user-id", caller.user.id.as_str()),
            ("x-doorbell-email", &caller.user.email),
            ("x-doorbell-plan", &verdict.figures.allowance.plan),
        ];
        return Ok(identity.into_response());
    };
    let (now, remaining) = (call.ctx.now, verdict.figures.allowance.remaining);
    let (message, wait, advice) = match reason {
        Reason::FeatureNotInPlan => ("This plan doesn't include that feature.".into(), None, None),
        Reason::QuotaExceeded(shortage) => {
            let advice = Advice::new(call.app(), Some(&caller.user.id), shortage, remaining, now);
            let message = match shortage.limit {
                Limit::Period => "This period's credits are spent.".into(),
                _ => advice.message.clone(),
            };
            (message, Some(now.until(shortage.retry_at)), Some(advice))
        }
        Reason::RateLimited(wait) => {
            ("Too many requests for this plan. Slow down.".into(), Some(wait), None)
        }
    };
    let status = if wait.is_some() { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::FORBIDDEN };
    // nginx turns every refusal but 401 and 403 into 500.
    let sent =
        if params.proxy.as_deref() == Some("nginx") { StatusCode::FORBIDDEN } else { status };
    let public = PublicError {
        status: sent,
        code: reason.code(),
        message,
        retry_after: wait.map(whole_seconds),
    };
    Ok(([("x-doorbell-status", HeaderValue::from(status.as_u16()))], public.with_fields(advice))
        .into_response())
}
