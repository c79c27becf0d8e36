//! The routes that a maker's backend calls for each request that it serves.

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use doorbell_protocol::Secret;
use doorbell_protocol::api::{Allowance, User};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::app::App;
use crate::base::error::{Error, OrFault, Result};
use crate::base::net;
use crate::credits::ledger::{Cost, Operation, Reason, Verdict};
use crate::credits::quota::{self, ChargeRequest, Decision, Payer};
use crate::http::call::Call;
use crate::http::problem::whole_seconds;
use crate::identity::sessions::{self, Caller, LastCheck};
use crate::identity::{accounts, login};

/// Name the caller by `token`, or an anonymous one by `fingerprint_id` and `address`.
// Ignoring a misspelt `cost` or `feature` would serve the work for nothing.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Question)]
pub struct CheckRequest {
    token: Option<Secret>,
    /// In place of `token`, for `/v1/usage` and `/v1/refund`.
    user_id: Option<String>,
    fingerprint_id: Option<String>,
    /// The anonymous caller's IP address.
    address: Option<String>,
    feature: Option<String>,
    #[schema(value_type = Option<i64>, minimum = 0, maximum = 1_000_000_000_000_i64)]
    cost: Option<f64>,
    /// Chosen by the backend, never by its caller. Remembered for 24 hours.
    #[schema(min_length = 1, max_length = 255)]
    idempotency_key: Option<String>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct CheckResponse {
    /// Whether the caller is signed in.
    active: bool,
    allowed: bool,
    /// `invalid_token`, `feature_not_in_plan`, `quota_exceeded` or `rate_limited`.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
    /// Seconds, with `rate_limited`.
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u64>,
    #[serde(flatten)]
    #[schema(ignore)]
    allowance: Option<Allowance>,
    /// Present when the idempotency key had been seen, and nothing changed this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    replayed: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Who<'a> {
    #[schema(required = false)]
    user: &'a User,
    #[serde(skip_serializing_if = "Option::is_none")]
    session_id: Option<&'a str>,
}

/// An answer, with who is signed in, and the plan's figures unless the token was invalid.
struct Reply;

impl utoipa::PartialSchema for Reply {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        use utoipa::openapi::{RefOr, Schema};
        let mut response = CheckResponse::schema();
        for part in [Who::schema(), Allowance::schema()] {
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

/// Who is this, may they, and charge them.
#[utoipa::path(
    post,
    path = "/v1/check",
    tag = "backend",
    security(("service_key" = [])),
    request_body = CheckRequest,
    responses((status = 200, description = "A yes or a no", body = Reply)),
)]
pub fn check(call: &Call) -> impl Future<Output = Result<Response>> {
    respond(call, Operation::Check)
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
pub async fn usage(call: Call) -> Result<Response> {
    respond(&call, Operation::Record).await
}

/// Give back, once, the charge with this `idempotency_key`.
#[utoipa::path(
    post,
    path = "/v1/refund",
    tag = "backend",
    security(("service_key" = [])),
    request_body = CheckRequest,
    responses((status = 200, description = "`allowed` says whether credit is left", body = Reply)),
)]
pub async fn refund(call: Call) -> Result<Response> {
    respond(&call, Operation::Refund).await
}

async fn respond(call: &Call, operation: Operation) -> Result<Response> {
    call.service().await?;
    let (app, now, metrics) = (call.app(), call.ctx.now, &call.web.metrics);
    let body: CheckRequest = call.json()?;
    if operation == Operation::Record && body.cost.is_none() {
        return Err(Error::invalid("`cost` is missing."));
    }
    let cost = Cost::new(body.cost.unwrap_or(0.0))?;
    let caller = match &body.token {
        Some(token) => sessions::identify(app, token.expose(), now).await?,
        None => None,
    };
    let (payer, active, who) = match &caller {
        Some(caller) => (Payer::Caller(Arc::clone(caller)), true, describe(caller)?.into()),
        None if body.token.is_none() => {
            Box::pin(payer_without_token(app, &body, operation)).await?
        }
        None => {
            metrics.count_check("invalid_token");
            let response =
                CheckResponse { reason: Some("invalid_token"), ..CheckResponse::default() };
            return encode(&response).map(json_response);
        }
    };

    let CheckRequest { feature, idempotency_key, .. } = body;
    let only_asks = operation == Operation::Check && cost.get() == 0 && idempotency_key.is_none();
    let asker = caller.as_deref().filter(|_| only_asks);
    if let Some(json) = asker.and_then(|asker| repeat(call, asker, feature.as_deref())) {
        metrics.count_check("allowed");
        return Ok(json_response(json));
    }

    let request =
        ChargeRequest { payer, operation, feature: feature.clone(), cost, idempotency_key };
    let Decision { verdict, validity } = quota::decide(app, request, now).await?;
    let refusal = verdict.refusal;
    if operation == Operation::Check {
        metrics.count_check(refusal.map_or("allowed", Reason::code));
    }
    let json = encode_verdict(verdict, active, &who)?;
    if let (Some(asker), Some(validity), None) = (asker, validity, refusal) {
        *asker.last_check.lock() =
            Some(LastCheck { feature, body: json.as_slice().into(), validity });
    }
    Ok(json_response(json))
}

/// The payer, whether it counts as signed in, and [`Who`] it is as JSON, if anybody.
async fn payer_without_token(
    app: &App,
    body: &CheckRequest,
    operation: Operation,
) -> Result<(Payer, bool, Cow<'static, [u8]>)> {
    match (&body.user_id, &body.fingerprint_id) {
        (Some(user_id), _) if operation != Operation::Check => {
            let account = accounts::get(app, user_id).await?;
            let who = encode(&Who { user: &account.user(), session_id: None })?;
            Ok((Payer::Account(user_id.clone()), !account.disabled, who.into()))
        }
        (None, Some(fingerprint)) => {
            let ip = body.address.as_deref().and_then(net::parse_ip).ok_or_else(|| {
                Error::invalid("`address` must be the anonymous caller's IP address.")
            })?;
            Ok((
                Payer::anonymous(login::valid_fingerprint(fingerprint)?, ip),
                false,
                Cow::default(),
            ))
        }
        _ => Err(Error::invalid(
            "`token` is missing. Name an anonymous caller by `fingerprint_id` and `address`.",
        )),
    }
}

fn encode_verdict(verdict: Verdict, active: bool, who: &[u8]) -> Result<Vec<u8>> {
    let mut json = encode(&CheckResponse {
        active,
        allowed: verdict.refusal.is_none(),
        reason: verdict.refusal.map(Reason::code),
        retry_after: match verdict.refusal {
            Some(Reason::RateLimited(wait)) => Some(whole_seconds(wait)),
            _ => None,
        },
        allowance: Some(verdict.allowance),
        replayed: verdict.replayed.then_some(true),
    })?;
    if let [b'{', fields @ ..] = who {
        json.pop();
        json.push(b',');
        json.extend_from_slice(fields);
    }
    Ok(json)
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

fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut json = Vec::with_capacity(512);
    serde_json::to_writer(&mut json, value).or_fault("encode a reply")?;
    Ok(json)
}

fn json_response(body: Vec<u8>) -> Response {
    let mut response = Response::new(Body::from(body));
    let json = const { HeaderValue::from_static("application/json") };
    response.headers_mut().insert(header::CONTENT_TYPE, json);
    response
}
