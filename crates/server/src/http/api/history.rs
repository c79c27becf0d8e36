//! Usage by day and by label, for a backend and for the person.

use axum::Json;
use axum::extract::RawQuery;
use doorbell_protocol::credits::{DayUsage, LabelUsage, UsageHistory};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::users::{Id, id_in};
use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::credits::quota::{self, Days};
use crate::http::call::Call;
use crate::identity::accounts;
use crate::platform::limits;

/// An empty parameter counts as absent.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Params {
    /// The first UTC day, as a date or an RFC 3339 time.
    since: Option<String>,
    /// In place of `since`, how many days to count. By default, 30.
    #[param(value_type = Option<u16>, minimum = 1)]
    days: Option<String>,
    /// The last UTC day. By default, today.
    until: Option<String>,
    /// `day`, the default, or `label`.
    by: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum UsageRow {
    Day(DayUsage),
    Label(LabelUsage),
}

type History = UsageHistory<UsageRow>;

/// What an account has spent, by day or by label.
#[utoipa::path(
    get,
    path = "/v1/users/{id}/usage",
    tag = "backend",
    security(("service_key" = [])),
    params(("id" = String, Path), Params),
    responses((status = 200, description = "The usage", body = UsageHistory<UsageRow>)),
)]
pub async fn user_usage(id: Id, query: RawQuery, call: Call) -> Result<Json<History>> {
    call.service().await?;
    history(&call, &accounts::get(call.app(), &id_in(id)).await?.id, query).await.map(Json)
}

/// What this token's account has spent, by day or by label.
#[utoipa::path(
    get,
    path = "/v1/me/usage",
    tag = "terminal",
    security(("token" = [])),
    params(Params),
    responses((status = 200, description = "The usage", body = UsageHistory<UsageRow>)),
)]
pub async fn my_usage(query: RawQuery, call: Call) -> Result<Json<History>> {
    let caller = call.caller().await?;
    // A year of history is slow to add up, and anybody can get a token.
    limits::admit_request(call.app(), &call.ctx)?;
    history(&call, &caller.user.id, query).await.map(Json)
}

async fn history(call: &Call, account_id: &str, RawQuery(query): RawQuery) -> Result<History> {
    let Params { since, days, until, by } = serde_urlencoded::from_str(&query.unwrap_or_default())
        .map_err(|_| {
            Error::invalid("The parameters are `since`, `until`, `days` and `by`, once each.")
        })?;
    let (since, until) = (time("since", since)?, time("until", until)?);
    let until = until.or(since.filter(|&since| since > call.ctx.now)).unwrap_or(call.ctx.now);
    let days = match (since, days.filter(|days| !days.is_empty()).map(|days| days.parse())) {
        (Some(since), None) => Days { since, until },
        (None, None) => Days::ending(until, 30),
        (None, Some(Ok(count @ 1..))) => Days::ending(until, count),
        _ => {
            return Err(Error::invalid(
                "`days` must be from 1 to 65535, and goes without `since`.",
            ));
        }
    };
    if days.since.start_of_day() > days.until {
        return Err(Error::invalid("`since` must not be after `until`."));
    }
    match by.as_deref() {
        None | Some("" | "day") => quota::by_day(call.app(), account_id, days)
            .await
            .map(|history| with_rows(history, UsageRow::Day)),
        Some("label") => quota::by_label(call.app(), account_id, days)
            .await
            .map(|history| with_rows(history, UsageRow::Label)),
        Some(_) => Err(Error::invalid("`by` must be `day` or `label`.")),
    }
}

fn with_rows<T>(history: UsageHistory<T>, row: fn(T) -> UsageRow) -> History {
    let UsageHistory { since, until, total, usage, .. } = history;
    History::new(since, until, total, usage.into_iter().map(row).collect())
}

fn time(name: &str, text: Option<String>) -> Result<Option<Time>> {
    let Some(text) = text.filter(|text| !text.is_empty()) else { return Ok(None) };
    // An offset's `+` arrives as a space unless it was escaped.
    let time = Time::parse(&text).or_else(|| Time::parse(&text.trim().replace(' ', "+")));
    time.map(Some).ok_or_else(|| {
        Error::invalid(format!("`{name}` must be a date like 2027-01-31, or an RFC 3339 time."))
    })
}
