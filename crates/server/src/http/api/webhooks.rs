//! The route for Stripe's events.

use crate::base::error::Result;
use crate::credits::billing;
use crate::http::call::Call;

/// An event from Stripe.
#[utoipa::path(
    post,
    path = "/webhooks/stripe",
    tag = "operation",
    params(("Stripe-Signature" = String, Header)),
    request_body = Object,
    responses((status = 200, description = "Its work is durably queued")),
)]
pub async fn stripe_event(call: Call) -> Result<()> {
    billing::receive_event(call.app(), call.header("stripe-signature"), &call.body, call.ctx.now)
        .await
}
