//! Signing in with a passkey, and passing the second factor.

use super::steps::{Proven, after_every_factor, fail, note_free_failure};
use super::{AwaitingFactor, Step};
use crate::app::App;
use crate::base::context::BrowserContext;
use crate::base::error::{Error, Refusal, Result};
use crate::identity::accounts::{self, devices, emails};
use crate::identity::factors::{self, FactorResponse, passkeys};
use crate::platform::flows;
use crate::platform::limits::budgets::{self, Attempt};

/// A passkey verifies its holder, so it is both factors at once.
pub async fn with_passkey(
    app: &App,
    ctx: &BrowserContext,
    assertion: &passkeys::Assertion<'_>,
    next: &str,
) -> Result<Step> {
    let tx = app.db.begin().await?;
    let Some(account) = passkeys::verify(app, &tx, ctx, assertion).await? else {
        tx.commit().await?;
        note_free_failure(app, ctx, None, "unknown passkey").await?;
        return Err(passkeys::refusal().into());
    };
    if let Err(Error::Refused(refusal)) = account.require_enabled() {
        tx.commit().await?;
        return fail(app, ctx, Some(&account.id), "account disabled", refusal).await;
    }
    after_every_factor(app, tx, ctx, &account, Proven::new(&account, "passkey", next)).await
}

pub async fn with_second_factor(
    app: &App,
    ctx: &BrowserContext,
    flow: &str,
    response: FactorResponse<'_>,
) -> Result<Step> {
    let AwaitingFactor(mut proven) = flows::read(app, ctx, flow).await?;
    let attempt = pay_for_factor(app, ctx, &proven, &response).await?;

    let tx = app.db.begin().await?;
    let account = proven.lock(&tx).await?;
    let Some(factor) = factors::verify(app, &tx, ctx, &account, &response).await? else {
        tx.commit().await?;
        const WHY: &str = "wrong second factor";
        if let FactorResponse::Passkey(_) = response {
            note_free_failure(app, ctx, Some(&account.id), WHY).await?;
            return Err(passkeys::refusal().into());
        }
        emails::factor_guessed_at(app, &ctx.request, &account, &proven.method).await?;
        return fail(app, ctx, Some(&account.id), WHY, Refusal::WrongCode).await;
    };
    flows::take::<AwaitingFactor>(app, &tx, ctx, flow).await?;
    (proven.method, proven.at) = (format!("{} and {factor}", proven.method), None);
    let step = after_every_factor(app, tx, ctx, &account, proven).await?;
    attempt.succeeded().await?;
    Ok(step)
}

/// Whoever has only the password draws on one budget. The owner's known browsers and the mailed
/// reset each have another, and a passkey, which can't be guessed, needs none.
async fn pay_for_factor<'a>(
    app: &'a App,
    ctx: &'a BrowserContext,
    proven: &Proven,
    response: &FactorResponse<'_>,
) -> Result<Attempt<'a>> {
    let attempt = Attempt::new(app, &ctx.request);
    let account = accounts::find(&app.db, &proven.account_id).await?.ok_or(Refusal::Stale)?;
    let budget = budgets::SECOND_FACTORS_BY_ACCOUNT;
    let attempt = match response {
        FactorResponse::Passkey(_) => attempt,
        FactorResponse::Code(_) if proven.resets_password => {
            attempt.by(budget, &[&account.id, "reset"])
        }
        FactorResponse::Code(_) if devices::knows_browser(app, ctx, &account.email).await? => {
            attempt.by(budget, &[&account.id, "known browser"])
        }
        FactorResponse::Code(_) => {
            attempt.by_network(budgets::CODES_BY_NETWORK, &[]).by(budget, &[&account.id])
        }
    };
    attempt.pay().await
}
