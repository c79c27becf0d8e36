//! The routes that a maker's backend calls for each request that it serves.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use doorbell_protocol::Secret;
use doorbell_protocol::api::{Allowance, User};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::base::error::{Error, OrFault, Result};
use crate::base::net;
use crate::credits::ledger::{Cost, Operation, Reason};
use crate::credits::quota::{self, ChargeRequest, Payer};
use crate::http::call::Call;
use crate::http::problem::whole_seconds;
use crate::identity::sessions::{self, Caller};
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
    let (app, now) = (call.app(), call.ctx.now);
    let body: CheckRequest = call.json()?;
    if operation == Operation::Record && body.cost.is_none() {
        return Err(Error::invalid("`cost` is missing."));
    }
    let cost = Cost::new(body.cost.unwrap_or(0.0))?;

    let (caller, named_user);
    let (payer, active, who) = match (&body.token, &body.user_id, &body.fingerprint_id) {
        (Some(token), ..) => {
            caller = sessions::identify(app, token.expose(), now).await?;
            let Some(caller) = &caller else {
                call.web.metrics.count_check("invalid_token");
                let response =
                    CheckResponse { reason: Some("invalid_token"), ..CheckResponse::default() };
                return encode(&response).map(json_response);
            };
            (Payer::Caller(Arc::clone(caller)), true, Some(describe(caller)?))
        }
        (None, Some(user_id), _) if operation != Operation::Check => {
            let account = Box::pin(accounts::get(app, user_id)).await?;
            named_user = encode(&Who { user: &account.user(), session_id: None })?;
            (Payer::Account(user_id.clone()), !account.disabled, Some(named_user.as_slice()))
        }
        (None, None, Some(fingerprint)) => {
            let ip = body.address.as_deref().and_then(net::parse_ip);
            let ip = ip.ok_or_else(|| {
                Error::invalid("`address` must be the anonymous caller's IP address.")
            })?;
            (Payer::anonymous(login::valid_fingerprint(fingerprint)?, ip), false, None)
        }
        _ => {
            return Err(Error::invalid(
                "`token` is missing. Name an anonymous caller by `fingerprint_id` and `address`.",
            ));
        }
    };

    let request = ChargeRequest {
        payer,
        operation,
        feature: body.feature,
        cost,
        idempotency_key: body.idempotency_key,
    };
    let verdict = quota::decide(app, request, now).await?;
    let reason = verdict.refusal.map(Reason::code);
    if operation == Operation::Check {
        call.web.metrics.count_check(reason.unwrap_or("allowed"));
    }
    let mut json = encode(&CheckResponse {
        active,
        allowed: reason.is_none(),
        reason,
        retry_after: match verdict.refusal {
            Some(Reason::RateLimited(wait)) => Some(whole_seconds(wait)),
            _ => None,
        },
        allowance: Some(verdict.allowance),
        replayed: verdict.replayed.then_some(true),
    })?;
    if let Some([b'{', fields @ ..]) = who {
        json.pop();
        json.push(b',');
        json.extend_from_slice(fields);
    }
    Ok(json_response(json))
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
