//! Plans and grants, for makers who bill some other way.

use axum::Json;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use doorbell_protocol::api::{Allowance, User};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::base::error::Result;
use crate::credits::quota;
use crate::http::call::Call;
use crate::identity::accounts::{self, Account};

/// An id that isn't text is an id that nothing has.
pub type Id = Result<Path<String>, PathRejection>;

pub fn id_in(path: Id) -> String {
    path.map(|Path(id)| id).unwrap_or_default()
}

#[derive(Serialize, ToSchema)]
#[schema(as = Standing)]
pub struct AccountStatus {
    user: User,
    disabled: bool,
    #[serde(flatten)]
    allowance: Allowance,
}

#[derive(Deserialize, ToSchema)]
pub struct NewPlan {
    /// It wins over any subscription; `null` goes back to following Stripe.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    plan: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub struct Grant {
    #[schema(minimum = 1, maximum = 1_000_000_000_000_i64)]
    credits: i64,
}

/// An account, its plan and its usage.
#[utoipa::path(
    get,
    path = "/v1/users/{id}",
    tag = "backend",
    security(("service_key" = [])),
    params(("id" = String, Path)),
    responses((status = 200, description = "The account", body = AccountStatus)),
)]
pub async fn show(id: Id, call: Call) -> Result<Json<AccountStatus>> {
    call.service().await?;
    status_of(&call, accounts::get(call.app(), &id_in(id)).await?).await
}

/// Put an account on a plan.
#[utoipa::path(
    put,
    path = "/v1/users/{id}/plan",
    tag = "backend",
    security(("service_key" = [])),
    params(("id" = String, Path)),
    request_body = NewPlan,
    responses((status = 200, description = "The account", body = AccountStatus)),
)]
pub async fn set_plan(id: Id, call: Call) -> Result<Json<AccountStatus>> {
    let ctx = call.service_context().await?;
    let account = accounts::get(call.app(), &id_in(id)).await?;
    quota::assign_plan(call.app(), &ctx, &account.id, call.json::<NewPlan>()?.plan.as_deref())
        .await?;
    status_of(&call, account).await
}

/// Raise this period's limit.
#[utoipa::path(
    post,
    path = "/v1/users/{id}/grants",
    tag = "backend",
    security(("service_key" = [])),
    params(("id" = String, Path)),
    request_body = Grant,
    responses((status = 200, description = "The account", body = AccountStatus)),
)]
pub async fn grant(id: Id, call: Call) -> Result<Json<AccountStatus>> {
    let ctx = call.service_context().await?;
    let account = accounts::get(call.app(), &id_in(id)).await?;
    quota::grant(call.app(), &ctx, &account.id, call.json::<Grant>()?.credits).await?;
    status_of(&call, account).await
}

async fn status_of(call: &Call, account: Account) -> Result<Json<AccountStatus>> {
    let allowance = quota::allowance(call.app(), &account.id, call.ctx.now).await?;
    Ok(Json(AccountStatus { user: account.user(), disabled: account.disabled, allowance }))
}
