//! `/v1/auth`, for proxies that ask before they pass a request on.

use std::sync::Arc;

use axum::extract::RawQuery;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::base::error::{Error, Result};
use crate::credits::ledger::{Cost, Operation, Reason};
use crate::credits::quota::{self, ChargeRequest, Payer};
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

/// Forward auth. Any method does the same.
#[utoipa::path(
    get,
    path = "/v1/auth",
    tag = "backend",
    security(("token" = [])),
    params(Params),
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
    let params: Params = serde_urlencoded::from_str(query.as_deref().unwrap_or_default())
        .map_err(|_| Error::invalid("A query parameter is repeated."))?;
    let [feature, cost, idempotency_key] = [params.feature, params.cost, params.idempotency_key]
        .map(|value| value.filter(|value| !value.is_empty()));
    let cost = Cost::new(cost.map_or(0.0, |cost| cost.parse().unwrap_or(f64::NAN)))?;
    let request = ChargeRequest {
        payer: Payer::Caller(Arc::clone(&caller)),
        operation: Operation::Check,
        feature,
        cost,
        idempotency_key,
    };
    let verdict = quota::decide(call.app(), request, call.ctx.now).await?.verdict;
    call.web.metrics.count_check(verdict.refusal.map_or("allowed", Reason::code));

    let Some(reason) = verdict.refusal else {
        let identity = [
            ("x-doorbell-user-id", caller.user.id.as_str()),
            ("x-doorbell-email", &caller.user.email),
            ("x-doorbell-plan", &verdict.allowance.plan),
        ];
        return Ok(identity.into_response());
    };
    let (status, message, wait) = match reason {
        Reason::FeatureNotInPlan => {
            (StatusCode::FORBIDDEN, "This plan doesn't include that feature.", None)
        }
        Reason::QuotaExceeded => (
            StatusCode::TOO_MANY_REQUESTS,
            "This period's credits are spent.",
            Some(call.ctx.now.until(verdict.allowance.resets_at.into())),
        ),
        Reason::RateLimited(wait) => (
            StatusCode::TOO_MANY_REQUESTS,
            "Too many requests for this plan. Slow down.",
            Some(wait),
        ),
    };
    // nginx turns every refusal but 401 and 403 into 500.
    let sent =
        if params.proxy.as_deref() == Some("nginx") { StatusCode::FORBIDDEN } else { status };
    let public = PublicError {
        status: sent,
        code: reason.code(),
        message: message.into(),
        retry_after: wait.map(whole_seconds),
    };
    Ok(([("x-doorbell-status", HeaderValue::from(status.as_u16()))], public).into_response())
}
