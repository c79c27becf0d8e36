//! Limits on how fast and how often a caller may ask.

pub(crate) mod budgets;
mod throttle;

use std::net::IpAddr;

pub(crate) use throttle::Throttle;

use crate::app::App;
use crate::base::clock::MINUTE;
use crate::base::context::RequestContext;
use crate::base::error::{Refusal, Result};
use crate::base::net::network_of;

/// The network that a visit counts against, unless it is exempt.
pub(crate) fn counted_network(app: &App, ctx: &RequestContext) -> Option<IpAddr> {
    ctx.ip.filter(|&ip| !app.config.rate_limits.exempt.contains(ip)).map(network_of)
}

pub(crate) fn admit_request(app: &App, ctx: &RequestContext) -> Result<()> {
    admit(app, ctx, "requests", app.config.rate_limits.requests_per_minute)
}

pub(crate) fn admit_login(app: &App, ctx: &RequestContext) -> Result<()> {
    admit(app, ctx, "logins", app.config.rate_limits.logins_per_minute)
}

fn admit(app: &App, ctx: &RequestContext, what: &str, per_minute: u32) -> Result<()> {
    let Some(network) = counted_network(app, ctx) else { return Ok(()) };
    Ok(app
        .throttle
        .admit((what, network), per_minute, MINUTE, ctx.now)
        .map_err(Refusal::RateLimited)?)
}
