//! Accounts at providers, and which of ours each belongs to. A person is the provider's subject,
//! never their address.

use serde::{Deserialize, Serialize};

use super::mailed_code::{self, Purpose};
use super::sign_in::{Proven, Step, after_first_factor};
use super::{
    Account, Email, devices, emails, find_by_email, insert, lock, require_sign_in_method,
    security_change,
};
use crate::app::App;
use crate::base::clock::Time;
use crate::base::context::{BrowserContext, RequestContext};
use crate::base::error::{Error, Result};
use crate::identity::providers::Identity;
use crate::identity::sessions::{Browser, Requirement};
use crate::platform::audit::{self, Action};
use crate::platform::db::{Source, Tx, record, sql};
use crate::platform::flows::{self, Flow};

record! {
    #[derive(Serialize)]
    pub struct Linked {
        pub provider: String,
        issuer: String,
        subject: String,
        pub created_at: Time,
    }
}

/// The provider gave no address that can be used.
#[derive(Serialize, Deserialize)]
pub struct NeedsEmail {
    pub identity: Identity,
    pub next: String,
}

impl Flow for NeedsEmail {
    const KIND: &'static str = "identity without email";
}

/// The address has an account, which its owner must sign in to before the provider joins it.
#[derive(Serialize, Deserialize)]
pub struct AwaitingLink {
    pub identity: Identity,
    pub email: Email,
    pub next: String,
}

impl Flow for AwaitingLink {
    const KIND: &'static str = "identity to link";
}

pub async fn list(source: &impl Source, account_id: &str) -> Result<Vec<Linked>> {
    Ok(sql!(
        "SELECT provider, issuer, subject, created_at FROM identities WHERE account_id = $1",
        account_id
    )
    .all(source)
    .await?)
}

async fn owner_of(source: &impl Source, identity: &Identity) -> Result<Option<String>> {
    let select = sql!(
        "SELECT account_id FROM identities WHERE issuer = $1 AND subject = $2",
        identity.issuer,
        identity.subject
    );
    Ok(select.optional(source).await?)
}

pub async fn sign_in(
    app: &App,
    ctx: &BrowserContext,
    identity: Identity,
    next: &str,
) -> Result<Step> {
    if let Some(account_id) = owner_of(&app.db, &identity).await? {
        let tx = app.db.begin().await?;
        let account = lock(&tx, &account_id).await?;
        // Under the lock, so that an unlinking can't slip in between.
        // It also follows a provider whose `id` the operator has changed.
        let confirm = sql!(
            "UPDATE identities SET provider = $4
             WHERE issuer = $1 AND subject = $2 AND account_id = $3",
            identity.issuer,
            identity.subject,
            account_id,
            identity.provider
        );
        if confirm.run(&tx).await? == 1 {
            return after_first_factor(
                app,
                tx,
                ctx,
                Proven::by_provider(app, &account, &identity, next),
            )
            .await;
        }
    }
    match identity.email.clone() {
        Some(email) if identity.email_verified => {
            with_verified_email(app, ctx, identity, email, false, next).await
        }
        _ => Ok(Step::GiveEmail(
            flows::start(app, ctx, NeedsEmail { identity, next: next.into() }).await?,
        )),
    }
}

pub async fn give_email(app: &App, ctx: &BrowserContext, flow: &str, email: &str) -> Result<Step> {
    let NeedsEmail { identity, next } = flows::read(app, ctx, flow).await?;
    let email = Email::parse(email)?;
    email.require_allowed_domain(&app.config)?;
    mailed_code::send(app, ctx, email, Purpose::Provider(identity), &next).await
}

pub(super) async fn with_verified_email(
    app: &App,
    ctx: &BrowserContext,
    identity: Identity,
    email: Email,
    by_our_code: bool,
    next: &str,
) -> Result<Step> {
    let tx = app.db.begin().await?;
    let account = match find_by_email(&tx, &email).await? {
        None => {
            email.require_allowed_domain(&app.config)?;
            let account = insert(&tx, &ctx.request, &email, identity.name.as_deref(), None).await?;
            attach(&tx, &ctx.request, &account, &identity).await?;
            devices::remember_browser(app, &tx, ctx, &account).await?;
            account
        }
        Some(account) => {
            let account = lock(&tx, &account.id).await?;
            if !is_unclaimed(app, &tx, &account).await? {
                let flow = flows::commit(
                    app,
                    tx,
                    ctx,
                    AwaitingLink { identity, email, next: next.into() },
                )
                .await?;
                return Ok(Step::SignInToLink(flow));
            }
            // Nobody can sign in to an account that the operator made, so our own code claims it.
            if !by_our_code {
                drop(tx);
                return mailed_code::send(app, ctx, email, Purpose::Provider(identity), next).await;
            }
            link_in(app, &tx, &ctx.request, &account, &identity).await?;
            account
        }
    };
    after_first_factor(app, tx, ctx, Proven::new(&account, identity.label(app), next)).await
}

async fn is_unclaimed(app: &App, tx: &Tx<'_>, account: &Account) -> Result<bool> {
    let has_password = app.config.accounts.passwords && account.has_password();
    Ok(!has_password
        && list(tx, &account.id).await?.is_empty()
        && !crate::identity::factors::any(tx, &account.id).await?)
}

/// The providers connected since the account was made. One may be an intruder's way back in.
pub async fn added_later(source: &impl Source, account: &Account) -> Result<Vec<Linked>> {
    let mut linked = list(source, &account.id).await?;
    linked.retain(|linked| linked.created_at > account.created_at);
    Ok(linked)
}

/// Joins the waiting identity to the account that has its address, once its owner has signed in.
pub async fn confirm_link(
    app: &App,
    ctx: &BrowserContext,
    browser: &Browser,
    flow: &str,
) -> Result<Step> {
    let (tx, account) = browser.begin(app, Requirement::RecentSignIn, ctx.request.now).await?;
    let AwaitingLink { identity, email, next } = flows::take(app, &tx, ctx, flow).await?;
    if account.email != email.as_str() {
        return Err(Error::forbidden(format!(
            "You are signed in as {}. Sign in as {email} to connect it.",
            account.email
        )));
    }
    link_in(app, &tx, &ctx.request, &account, &identity).await?;
    tx.commit().await?;
    Ok(Step::Linked { next })
}

pub async fn link(
    app: &App,
    ctx: &RequestContext,
    browser: &Browser,
    identity: &Identity,
) -> Result<()> {
    let (tx, account) = browser.begin(app, Requirement::RecentSignIn, ctx.now).await?;
    link_in(app, &tx, ctx, &account, identity).await?;
    Ok(tx.commit().await?)
}

async fn link_in(
    app: &App,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    identity: &Identity,
) -> Result<()> {
    attach(tx, ctx, account, identity).await?;
    security_change(app, tx, ctx, account, Action::ProviderLinked, identity.label(app)).await
}

async fn attach(
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    identity: &Identity,
) -> Result<()> {
    let insert = sql!(
        "INSERT INTO identities (issuer, subject, account_id, provider, created_at)
         VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
        identity.issuer,
        identity.subject,
        account.id,
        identity.provider,
        ctx.now,
    );
    match insert.run(tx).await? {
        0 => Err(Error::conflict(
            "That sign-in is already connected to an account here. \
             Sign in with it, and disconnect it there first.",
        )),
        _ => Ok(()),
    }
}

pub async fn unlink(
    app: &App,
    ctx: &RequestContext,
    browser: &Browser,
    provider: &str,
) -> Result<()> {
    let (tx, account) = browser.begin(app, Requirement::RecentSignIn, ctx.now).await?;
    detach(app, &tx, ctx, &account, provider).await?;
    require_sign_in_method(app, &tx, &account).await?;
    super::void_sign_ins(&tx, &account.id).await?;
    emails::security_change(
        app,
        &tx,
        ctx,
        &account,
        Action::ProviderUnlinked.in_words(),
        app.config.provider_label(provider),
    )
    .await?;
    Ok(tx.commit().await?)
}

pub(super) async fn detach(
    app: &App,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    provider: &str,
) -> Result<()> {
    if sql!("DELETE FROM identities WHERE account_id = $1 AND provider = $2", account.id, provider)
        .run(tx)
        .await?
        == 0
    {
        return Err(Error::not_found("That provider is not connected."));
    }
    audit::record(
        tx,
        ctx,
        Some(&account.id),
        Action::ProviderUnlinked,
        app.config.provider_label(provider),
    )
    .await
}
