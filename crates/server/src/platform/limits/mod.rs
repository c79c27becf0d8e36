//! Limits on how fast and how often a caller may ask.

pub(crate) mod budgets;
mod throttle;

use std::net::IpAddr;

pub(crate) use throttle::Throttle;

use crate::base::clock::MINUTE;
use crate::base::context::RequestContext;
use crate::base::error::{Refusal, Result};
use crate::base::net::network_of;
use crate::platform::Platform;

/// The network that a request counts against, unless it is exempt.
pub(crate) fn counted_network(platform: &Platform, ctx: &RequestContext) -> Option<IpAddr> {
    ctx.ip.filter(|&ip| !platform.config.rate_limits.exempt.contains(ip)).map(network_of)
}

pub(crate) fn admit_request(platform: &Platform, ctx: &RequestContext) -> Result<()> {
    admit(platform, ctx, "requests", platform.config.rate_limits.requests_per_minute)
}

pub(crate) fn admit_login(platform: &Platform, ctx: &RequestContext) -> Result<()> {
    admit(platform, ctx, "logins", platform.config.rate_limits.logins_per_minute)
}

fn admit(platform: &Platform, ctx: &RequestContext, what: &str, per_minute: u32) -> Result<()> {
    let Some(network) = counted_network(platform, ctx) else { return Ok(()) };
    Ok(platform
        .throttle
        .admit((what, network), per_minute, MINUTE, ctx.now)
        .map_err(Refusal::RateLimited)?)
}
