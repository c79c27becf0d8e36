//! Which of our accounts each identity at a provider belongs to. A person is the provider's
//! subject, never their email address.

use serde::Serialize;

use super::ExternalIdentity;
use crate::base::clock::Time;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::identity::Identity;
use crate::identity::accounts::Account;
use crate::identity::accounts::security_change;
use crate::platform::audit::{self, Action};
use crate::platform::db::{Source, Tx, record, sql};

record! {
    #[derive(Serialize)]
    pub struct Linked {
        pub provider: String,
        issuer: String,
        subject: String,
        pub created_at: Time,
    }
}

pub async fn list(source: &impl Source, account_id: &str) -> Result<Vec<Linked>> {
    Ok(sql!(
        "SELECT provider, issuer, subject, created_at FROM identities WHERE account_id = $1",
        account_id
    )
    .all(source)
    .await?)
}

/// The providers connected since the account was made. One may be an intruder's way back in.
pub async fn added_later(source: &impl Source, account: &Account) -> Result<Vec<Linked>> {
    let mut linked = list(source, &account.id).await?;
    linked.retain(|linked| linked.created_at > account.created_at);
    Ok(linked)
}

pub async fn owner_of(source: &impl Source, external: &ExternalIdentity) -> Result<Option<String>> {
    let select = sql!(
        "SELECT account_id FROM identities WHERE issuer = $1 AND subject = $2",
        external.issuer,
        external.subject
    );
    Ok(select.optional(source).await?)
}

/// Whether the link still stands. It also follows a provider whose `id` the operator has changed.
pub async fn confirm(tx: &Tx<'_>, account_id: &str, external: &ExternalIdentity) -> Result<bool> {
    let update = sql!(
        "UPDATE identities SET provider = $4
         WHERE issuer = $1 AND subject = $2 AND account_id = $3",
        external.issuer,
        external.subject,
        account_id,
        external.provider
    );
    Ok(update.run(tx).await? == 1)
}

/// Attaches an identity to an account that exists already, and tells its owner.
pub async fn connect(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    external: &ExternalIdentity,
) -> Result<()> {
    attach(tx, ctx, account, external).await?;
    security_change(identity, tx, ctx, account, Action::ProviderLinked, external.label(identity))
        .await
}

pub async fn attach(
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    external: &ExternalIdentity,
) -> Result<()> {
    let insert = sql!(
        "INSERT INTO identities (issuer, subject, account_id, provider, created_at)
         VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
        external.issuer,
        external.subject,
        account.id,
        external.provider,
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

pub async fn detach(
    identity: &Identity,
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
        identity.config.provider_label(provider),
    )
    .await
}
