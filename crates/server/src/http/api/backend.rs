//! The routes that a maker's backend calls for each request that it serves.

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::RawQuery;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use doorbell_protocol::Secret;
use serde::Deserialize;
use utoipa::ToSchema;

use super::check_response::{CheckResponse, Reply, Who, encode};
use super::extras::{self, Field};
use super::holds::NewHold;
use crate::app::App;
use crate::base::error::{Error, Result};
use crate::base::net;
use crate::credits::ledger::{Cost, Operation, Reason};
use crate::credits::quota::{self, ChargeRequest, Decision, Label, Payer};
use crate::http::call::Call;
use crate::identity::sessions::{self, Caller, LastCheck};
use crate::identity::{accounts, login};

/// Name the caller by `token`, or an anonymous one by `fingerprint_id` and `address`.
// Ignoring a misspelt `cost` or `feature` would serve the work for nothing.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Question)]
pub struct CheckRequest {
    token: Option<Secret>,
    /// In place of `token`, where the backend already knows who it is.
    user_id: Option<String>,
    fingerprint_id: Option<String>,
    /// The anonymous caller's IP address.
    address: Option<String>,
    feature: Option<String>,
    #[schema(value_type = Option<i64>, minimum = 0, maximum = 1_000_000_000_000_i64)]
    cost: Option<f64>,
    /// In place of `cost`, for work whose cost is known only at the end. Needs `idempotency_key`.
    hold: Option<NewHold>,
    /// What usage is shown by: a model's name, say.
    #[schema(max_length = 64)]
    label: Option<String>,
    /// Chosen by the backend, never by its caller. Remembered for 24 hours.
    #[schema(min_length = 1, max_length = 255)]
    idempotency_key: Option<String>,
}

/// The fields that would be missed if they were put in the query.
const CHARGE_FIELDS: &[Field] = &[("cost", &[]), extras::IDEMPOTENCY_KEY];
const CHECK_FIELDS: &[Field] =
    &[("cost", &[]), ("feature", &[]), ("hold", &["hold_max"]), extras::IDEMPOTENCY_KEY];

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Check,
    Usage,
    Refund,
}

/// Who is this, may they, and charge them.
#[utoipa::path(
    post,
    path = "/v1/check",
    tag = "backend",
    security(("service_key" = [])),
    request_body = CheckRequest,
    responses((status = 200, description = "A yes or a no", body = Reply)),
)]
pub fn check(call: &Call, query: Option<&str>) -> impl Future<Output = Result<Response>> {
    respond(call, query, Route::Check)
}

/// Record work already done, even past the limit.
#[utoipa::path(
    post,
    path = "/v1/usage",
    tag = "backend",
    security(("service_key" = [])),
    request_body = CheckRequest,
    responses((status = 200, description = "`allowed` says whether credit is left", body = Reply)),
)]
pub async fn usage(RawQuery(query): RawQuery, call: Call) -> Result<Response> {
    respond(&call, query.as_deref(), Route::Usage).await
}

/// Give back, once, the charge with this `idempotency_key`, or `cost` of it.
#[utoipa::path(
    post,
    path = "/v1/refund",
    tag = "backend",
    security(("service_key" = [])),
    request_body = CheckRequest,
    responses((status = 200, description = "`allowed` says whether credit is left", body = Reply)),
)]
pub async fn refund(RawQuery(query): RawQuery, call: Call) -> Result<Response> {
    respond(&call, query.as_deref(), Route::Refund).await
}

async fn respond(call: &Call, query: Option<&str>, route: Route) -> Result<Response> {
    call.service().await?;
    let (app, now) = (call.app(), call.ctx.now);
    let count = |outcome| {
        if route == Route::Check {
            call.web.metrics.count_check(outcome);
        }
    };
    let body: CheckRequest = call.json()?;
    let fields = if route == Route::Check { CHECK_FIELDS } else { CHARGE_FIELDS };
    extras::refuse_in_query(call, query, fields)?;
    let operation = body.operation(route)?;
    let label = body.label.as_deref().map(Label::new).transpose()?.unwrap_or_default();
    let caller = match &body.token {
        Some(token) => sessions::identify(app, token.expose(), now).await?,
        None => None,
    };
    let (payer, active, who) = match &caller {
        Some(caller)
            if body
                .user_id
                .as_ref()
                .is_some_and(|id| caller.user.id != *id && id.starts_with("usr_")) =>
        {
            return Err(Error::invalid("`token` and `user_id` name different people. Send one."));
        }
        Some(caller) => (Payer::Caller(Arc::clone(caller)), true, describe(caller)?.into()),
        None if body.token.is_none() => Box::pin(payer_without_token(app, &body)).await?,
        None => {
            call.web.metrics.count_check("invalid_token");
            return refuse("invalid_token");
        }
    };
    // Work that is already done is recorded all the same.
    if route == Route::Check && !active && matches!(payer, Payer::Account(_)) {
        count("account_disabled");
        return refuse("account_disabled");
    }

    let CheckRequest { feature, idempotency_key, user_id, .. } = body;
    let only_asks =
        matches!(operation, Operation::Check(cost) if cost.get() == 0) && idempotency_key.is_none();
    let asker = caller.as_deref().filter(|_| only_asks);
    if let Some(json) = asker.and_then(|asker| repeat(call, asker, feature.as_deref())) {
        count("allowed");
        return Ok(json_response(json));
    }

    let key = idempotency_key.as_deref();
    let request = ChargeRequest::new(payer, operation, feature.clone(), label, key)?;
    let Decision { verdict, validity } = quota::decide(app, request, now).await?;
    let refusal = verdict.refusal;
    count(refusal.map_or("allowed", Reason::code));
    let account_id = caller.as_ref().map(|caller| &caller.user.id).or(user_id.as_ref());
    let json = CheckResponse::new(call, verdict, active, account_id).encode_with(&who)?;
    if let (Some(asker), Some(validity), None) = (asker, validity, refusal) {
        *asker.last_check.lock() =
            Some(LastCheck { feature, body: json.as_slice().into(), validity });
    }
    Ok(json_response(json))
}

impl CheckRequest {
    fn operation(&self, route: Route) -> Result<Operation> {
        let cost = self.cost.map(Cost::new).transpose()?;
        match (route, &self.hold, cost) {
            (Route::Check, None, cost) => Ok(Operation::Check(cost.unwrap_or_default())),
            (Route::Check, Some(hold), None) => hold.size().map(Operation::Hold),
            (Route::Check, Some(_), Some(_)) => {
                Err(Error::invalid("`hold` takes the place of `cost`. Send one of them."))
            }
            (_, Some(_), _) => Err(Error::invalid("Only `/v1/check` takes a `hold`.")),
            (Route::Usage, None, Some(cost)) => Ok(Operation::Record(cost)),
            (Route::Usage, None, None) => Err(Error::invalid("`cost` is missing.")),
            (Route::Refund, ..) if self.label.is_some() => {
                Err(Error::invalid("A refund takes no `label`. It comes off the charge's own."))
            }
            (Route::Refund, None, cost) => Ok(Operation::Refund(cost.unwrap_or_default())),
        }
    }
}

/// The payer, whether it counts as signed in, and [`Who`] it is as JSON, if anybody.
async fn payer_without_token(
    app: &App,
    body: &CheckRequest,
) -> Result<(Payer, bool, Cow<'static, [u8]>)> {
    if let Some(user_id) = &body.user_id {
        let account = accounts::get(app, user_id).await?;
        let who = encode(&Who { user: &account.user(), session_id: None })?;
        return Ok((Payer::Account(account.id), !account.disabled, who.into()));
    }
    let fingerprint = body.fingerprint_id.as_ref().ok_or_else(|| {
        Error::invalid(
            "`token` is missing. Name an anonymous caller by `fingerprint_id` and `address`.",
        )
    })?;
    let ip =
        body.address.as_deref().and_then(net::parse_ip).ok_or_else(|| {
            Error::invalid("`address` must be the anonymous caller's IP address.")
        })?;
    Ok((Payer::anonymous(login::valid_fingerprint(fingerprint)?, ip), false, Cow::default()))
}

fn refuse(reason: &'static str) -> Result<Response> {
    encode(&CheckResponse::without_figures(reason)).map(json_response)
}

/// The response to the caller's last check, if this one is the same and nothing has changed since.
fn repeat(call: &Call, caller: &Caller, feature: Option<&str>) -> Option<Vec<u8>> {
    let last = caller.last_check.lock();
    let last = last.as_ref().filter(|last| last.feature.as_deref() == feature)?;
    last.validity.holds(&call.app().db.feed, call.ctx.now).then(|| last.body.to_vec())
}

/// [`Who`] as JSON. It is kept, since gathering its strings from memory is a tenth of a check.
fn describe(caller: &Caller) -> Result<&[u8]> {
    if let Some(json) = caller.json.get() {
        return Ok(json);
    }
    let who = encode(&Who { user: &caller.user, session_id: Some(&caller.session_id) })?;
    Ok(caller.json.get_or_init(|| who.as_slice().into()))
}

fn json_response(body: Vec<u8>) -> Response {
    let mut response = Response::new(Body::from(body));
    let json = const { HeaderValue::from_static("application/json") };
    response.headers_mut().insert(header::CONTENT_TYPE, json);
    response
}
