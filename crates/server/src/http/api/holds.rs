//! Settling and extending a hold. These need no token, so one revoked meanwhile changes nothing.

use axum::Json;
use axum::extract::RawQuery;
use doorbell_protocol::api::Allowance;
use doorbell_protocol::credits::CreditDetails;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::users::{Id, id_in};
use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::credits::ledger::{self, Cost, Figures, HoldId, HoldSize, Verdict};
use crate::credits::quota;
use crate::http::call::Call;

/// Holds the lesser of `max` and what remains, if that reaches `min`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `max`")]
pub struct NewHold {
    #[schema(value_type = i64, minimum = 1, maximum = 1_000_000_000_000_i64)]
    max: f64,
    /// By default, `max`.
    #[schema(value_type = Option<i64>, minimum = 1, maximum = 1_000_000_000_000_i64)]
    min: Option<f64>,
    /// Seconds until it expires; 600 by default.
    #[schema(value_type = Option<i64>, minimum = 1, maximum = 86_400)]
    ttl: Option<f64>,
}

impl NewHold {
    pub fn size(&self) -> Result<HoldSize> {
        HoldSize::new(self.min, self.max, self.ttl)
    }
}

#[derive(Serialize, ToSchema)]
pub struct Hold {
    #[schema(value_type = String)]
    id: HoldId,
    /// Size the work by this.
    credits: i64,
    #[schema(value_type = String, format = DateTime)]
    expires_at: Time,
}

impl From<ledger::Hold> for Hold {
    fn from(ledger::Hold { id, credits, expires_at }: ledger::Hold) -> Self {
        Self { id, credits, expires_at }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Settlement {
    /// What the work cost, which may be more than was held. 0 releases the hold.
    #[schema(value_type = i64, minimum = 0, maximum = 1_000_000_000_000_i64)]
    cost: f64,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Extension {
    /// Seconds from now; 600 by default. No hold lasts more than 24 hours in all.
    #[schema(value_type = Option<i64>, minimum = 1, maximum = 86_400)]
    ttl: Option<f64>,
}

#[derive(Serialize, ToSchema)]
pub struct HoldStatus {
    /// Present while the hold is open.
    #[serde(skip_serializing_if = "Option::is_none")]
    hold: Option<Hold>,
    #[serde(flatten)]
    allowance: Allowance,
    #[serde(flatten)]
    details: CreditDetails,
    /// Present when the hold had been settled, and nothing changed this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    replayed: Option<bool>,
}

/// Charge what the work cost, and release the hold.
#[utoipa::path(
    post,
    path = "/v1/holds/{id}/settle",
    tag = "backend",
    security(("service_key" = [])),
    params(("id" = String, Path)),
    request_body = Settlement,
    responses((status = 200, description = "The payer's figures", body = HoldStatus)),
)]
pub async fn settle(id: Id, query: RawQuery, call: Call) -> Result<Json<HoldStatus>> {
    let id = hold_id(id, query, &call).await?;
    let cost = Cost::new(call.json::<Settlement>()?.cost)?;
    quota::settle(call.app(), id, cost).await.map(status)
}

/// Keep a hold open for longer.
#[utoipa::path(
    post,
    path = "/v1/holds/{id}/extend",
    tag = "backend",
    security(("service_key" = [])),
    params(("id" = String, Path)),
    request_body = Extension,
    responses((status = 200, description = "The hold, and the figures", body = HoldStatus)),
)]
pub async fn extend(id: Id, query: RawQuery, call: Call) -> Result<Json<HoldStatus>> {
    let id = hold_id(id, query, &call).await?;
    let ttl = HoldSize::ttl("ttl", call.json::<Extension>()?.ttl)?;
    quota::extend(call.app(), id, ttl).await.map(status)
}

async fn hold_id(id: Id, RawQuery(query): RawQuery, call: &Call) -> Result<HoldId> {
    call.service().await?;
    if query.is_some_and(|query| !query.is_empty()) {
        return Err(Error::invalid("This route takes no query. Put its fields in the JSON body."));
    }
    HoldId::parse(&id_in(id)).ok_or_else(HoldId::unknown)
}

fn status(Verdict { figures, hold, replayed, .. }: Verdict) -> Json<HoldStatus> {
    let Figures { allowance, details } = figures;
    let (hold, replayed) = (hold.map(Hold::from), replayed.then_some(true));
    Json(HoldStatus { hold, allowance, details, replayed })
}
