//! Signing a browser in. Every way in meets at [`after_first_factor`], so none can skip the second.

use doorbell_protocol::Secret;
use serde::{Deserialize, Serialize};

use super::{
    Account, Email, devices, emails, find_by_email, identities, password, security_change, try_lock,
};
use crate::app::App;
use crate::base::clock::Time;
use crate::base::context::BrowserContext;
use crate::base::error::{Error, Refusal, Result};
use crate::base::random;
use crate::identity::factors::{self, FactorResponse, passkeys};
use crate::identity::providers::Identity;
use crate::identity::sessions::{self, Browser, Kind, NewSession, Which};
use crate::platform::audit::{self, Action};
use crate::platform::db::Tx;
use crate::platform::flows::{self, Flow};
use crate::platform::limits::budgets::{self, Attempt};

/// What the browser must do next. Where a variant holds one string, that is a flow's id.
#[must_use]
pub enum Step {
    SignedIn { token: Secret, next: String },
    EnterCode(String),
    GiveEmail(String),
    SignInToLink(String),
    SecondFactor(String),
    NewPassword(String),
    EmailChanged,
    Linked { next: String },
}

/// Whose account a browser has shown a first factor of.
#[derive(Serialize, Deserialize)]
pub struct Proven {
    pub account_id: String,
    epoch: i64,
    method: String,
    resets_password: bool,
    /// When a provider says that the person last proved who they are.
    at: Option<Time>,
    /// Where the browser was going. This is how a terminal's login survives every detour.
    pub next: String,
}

#[derive(Serialize, Deserialize)]
pub struct AwaitingFactor(pub Proven);

impl Flow for AwaitingFactor {
    const KIND: &'static str = "second factor";
}

#[derive(Serialize, Deserialize)]
pub struct MayReset(pub Proven);

impl Flow for MayReset {
    const KIND: &'static str = "password reset";
}

impl Proven {
    pub(super) fn new(account: &Account, method: &str, next: &str) -> Self {
        Self {
            account_id: account.id.clone(),
            epoch: account.epoch,
            method: method.into(),
            resets_password: false,
            at: None,
            next: next.into(),
        }
    }

    pub(super) fn by_provider(
        app: &App,
        account: &Account,
        identity: &Identity,
        next: &str,
    ) -> Self {
        Self { at: identity.proved_at, ..Self::new(account, identity.label(app), next) }
    }

    pub(super) fn for_reset(account: &Account, next: &str) -> Self {
        Self { resets_password: true, ..Self::new(account, "password reset", next) }
    }

    /// Locks the account, unless the proof has been voided since it was given.
    async fn lock(&self, tx: &Tx<'_>) -> Result<Account> {
        let account = try_lock(tx, &self.account_id)
            .await?
            .filter(|account| account.epoch == self.epoch)
            .ok_or(Refusal::Stale)?;
        account.require_enabled()?;
        Ok(account)
    }
}

pub async fn with_password(
    app: &App,
    ctx: &BrowserContext,
    email: &str,
    password: &Secret,
    next: &str,
) -> Result<Step> {
    let email = Email::parse(email)?;
    let turn = password::queue_up(app)?;
    let attempt = Attempt::new(app, &ctx.request);
    let attempt = if devices::knows_browser(app, ctx, email.as_str()).await? {
        attempt.by(budgets::PASSWORDS_BY_KNOWN_BROWSER, &[email.as_str(), ctx.browser_id.expose()])
    } else {
        attempt
            .by_network(budgets::PASSWORDS_BY_NETWORK, &[])
            .by(budgets::PASSWORDS_BY_EMAIL, &[email.as_str()])
    };
    let attempt = attempt.pay().await?;

    let account = find_by_email(&app.db, &email).await?;
    let is_right = turn
        .verify(password, account.as_ref().and_then(|account| account.password_hash.clone()))
        .await?;
    let Some(account) = account.as_ref().filter(|_| is_right) else {
        let account_id = account.as_ref().map(|account| account.id.as_str());
        return fail(app, ctx, account_id, "wrong password", Refusal::WrongPassword).await;
    };
    attempt.succeeded().await?;
    let proven = Proven::new(account, "password", next);
    after_first_factor(app, app.db.begin().await?, ctx, proven).await
}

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

pub(super) async fn after_first_factor(
    app: &App,
    tx: Tx<'_>,
    ctx: &BrowserContext,
    proven: Proven,
) -> Result<Step> {
    let account = match proven.lock(&tx).await {
        Err(Error::Refused(refusal @ Refusal::Forbidden(_))) => {
            drop(tx);
            return fail(app, ctx, Some(&proven.account_id), "account disabled", refusal).await;
        }
        locked => locked?,
    };
    if !factors::any(&tx, &account.id).await? {
        return after_every_factor(app, tx, ctx, &account, proven).await;
    }
    let flow = flows::commit(app, tx, ctx, AwaitingFactor(proven)).await?;
    Ok(Step::SecondFactor(flow))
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
    let account = super::find(&app.db, &proven.account_id).await?.ok_or(Refusal::Stale)?;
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

async fn after_every_factor(
    app: &App,
    tx: Tx<'_>,
    ctx: &BrowserContext,
    account: &Account,
    proven: Proven,
) -> Result<Step> {
    if !proven.resets_password {
        return open_session(app, tx, ctx, account, proven).await;
    }
    let flow = flows::commit(app, tx, ctx, MayReset(proven)).await?;
    Ok(Step::NewPassword(flow))
}

/// Ends every session and token of the account, and signs this browser in.
/// With `disconnect`, providers that were connected after sign-up go too.
pub async fn reset_password(
    app: &App,
    ctx: &BrowserContext,
    flow: &str,
    password: &Secret,
    disconnect: bool,
) -> Result<Step> {
    let MayReset(proven) = flows::read(app, ctx, flow).await?;
    let email = super::get(app, &proven.account_id).await?.email;
    Attempt::new(app, &ctx.request)
        .by(budgets::NEW_PASSWORDS_BY_ACCOUNT, &[&proven.account_id, "reset"])
        .pay()
        .await?;
    let hash = password::queue_up(app)?.hash_new(password, &email).await?;

    let tx = app.db.begin().await?;
    let account = proven.lock(&tx).await?;
    flows::take::<MayReset>(app, &tx, ctx, flow).await?;
    password::save(&tx, &account.id, &hash).await?;
    sessions::end(&tx, &ctx.request, &account.id, Which::All).await?;
    devices::forget_all_but(app, &tx, ctx, &account).await?;
    while disconnect && let Some(linked) = identities::added_later(&tx, &account).await?.first() {
        identities::detach(app, &tx, &ctx.request, &account, &linked.provider).await?;
    }
    security_change(app, &tx, &ctx.request, &account, Action::PasswordReset, "").await?;
    open_session(app, tx, ctx, &account, proven).await
}

async fn open_session(
    app: &App,
    tx: Tx<'_>,
    ctx: &BrowserContext,
    account: &Account,
    proven: Proven,
) -> Result<Step> {
    let token = random::token("")?;
    Browser::forget(&tx, ctx).await?;
    let session = NewSession::new(app, Kind::Browser, &account.id, &token, &ctx.device);
    NewSession { proved_at: proven.at.filter(|&at| at < ctx.request.now), ..session }
        .open(app, &tx, &ctx.request)
        .await?;
    audit::record(&tx, &ctx.request, Some(&account.id), Action::SignedIn, &proven.method).await?;
    devices::note_browser(app, &tx, ctx, account).await?;
    tx.commit().await?;
    Ok(Step::SignedIn { token, next: proven.next })
}

async fn fail(
    app: &App,
    ctx: &BrowserContext,
    account_id: Option<&str>,
    why: &str,
    refusal: Refusal,
) -> Result<Step> {
    audit::record_alone(app, &ctx.request, account_id, Action::SignInFailed, why).await?;
    Err(refusal.into())
}

/// For failures that cost no guess. A stranger can cause them at will, and each is kept for long.
pub async fn note_free_failure(
    app: &App,
    ctx: &BrowserContext,
    account_id: Option<&str>,
    why: &str,
) -> Result<()> {
    let tx = app.db.begin().await?;
    Attempt::new(app, &ctx.request)
        .by_network(budgets::FAILURES_BY_NETWORK, &[])
        .pay_in(&tx)
        .await?;
    audit::record(&tx, &ctx.request, account_id, Action::SignInFailed, why).await?;
    Ok(tx.commit().await?)
}
