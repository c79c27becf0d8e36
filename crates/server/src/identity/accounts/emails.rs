//! The words of every mail.

use std::time::Duration;

use doorbell_protocol::api::Device;

use super::{Account, Email};
use crate::base::clock::DAY;
use crate::base::code::Code;
use crate::base::context::{Actor, RequestContext};
use crate::base::error::Result;
use crate::identity::Identity;
use crate::platform::db::Tx;
use crate::platform::limits::budgets::{self, Attempt};
use crate::platform::mail::{self, Mail};
use crate::platform::{flows, queue};

/// `to_do` finishes "Enter this code to …".
pub fn code(identity: &Identity, to: &Email, code: Code, to_do: &str) -> Mail {
    let name = &identity.config.name;
    let body = format!(
        "Enter this code to {to_do}:\n\n    {code}\n\n\
         It works for ten minutes, in the browser that asked for it.\n\
         Never pass it on: nobody from {name} will ask for it.\n\n\
         If this wasn't you, ignore this mail. Nothing has changed.\n"
    );
    compose(to.as_str(), format!("{code} is your {name} code"), body, flows::LIFETIME)
}

/// Sent in place of a code, so that only the mailbox's owner learns that it has an account.
pub fn already_registered(identity: &Identity, to: &Email) -> Mail {
    let (name, origin) = (&identity.config.name, &identity.origin);
    let body = format!(
        "Somebody asked to use this address for an account with {name},\n\
         but it already has one.\n\n\
         If that was you, go back and sign in, or start here:\n\n    {origin}/login\n\n\
         If it wasn't, ignore this mail. Nothing has changed.\n"
    );
    compose(to.as_str(), format!("You already have an account with {name}"), body, flows::LIFETIME)
}

/// Sent in place of a code, so that only the mailbox's owner learns that it has no account.
pub fn not_registered(identity: &Identity, to: &Email) -> Mail {
    let (name, origin) = (&identity.config.name, &identity.origin);
    let body = format!(
        "Somebody asked to reset the {name} password of this address,\nbut it has no account.\n\n\
         If that was you, try another address, or create an account:\n\n    {origin}/signup\n\n\
         If it wasn't, ignore this mail.\n"
    );
    compose(to.as_str(), format!("No {name} account has this address"), body, flows::LIFETIME)
}

pub async fn new_device(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    device: &Device,
) -> Result<()> {
    // Somebody signing in over and over must not flood the mailbox, nor be stopped by its limit.
    let attempt = Attempt::new(identity, ctx).by(budgets::NOTICES_BY_ACCOUNT, &[&account.id]);
    if !attempt.can_pay_in(tx).await? {
        return Ok(());
    }
    let news = format!(
        "A new device signed in to your {} account.\n\n    Device:  {device}",
        identity.config.name
    );
    notice(identity, tx, ctx, account, format!("New sign-in to {}", identity.config.name), news)
        .await
}

/// Called for each wrong code. Past a couple of typing mistakes, it warns once a day.
pub async fn factor_guessed_at(
    identity: &Identity,
    ctx: &RequestContext,
    account: &Account,
    first_factor: &str,
) -> Result<()> {
    let tx = identity.db.begin().await?;
    let daily = |budget| Attempt::new(identity, ctx).by(budget, &[&account.id]);
    if daily(budgets::MISTYPED_CODES_BY_ACCOUNT).can_pay_in(&tx).await?
        || !daily(budgets::WARNINGS_BY_ACCOUNT).can_pay_in(&tx).await?
    {
        return Ok(tx.commit().await?);
    }
    let name = &identity.config.name;
    let news = format!(
        "Somebody keeps failing the second factor of your {name} account.\n\n    \
         Risk:    they got past the first step ({first_factor})"
    );
    notice(identity, &tx, ctx, account, format!("{name}: Failed attempts to sign in"), news)
        .await?;
    Ok(tx.commit().await?)
}

pub async fn security_change(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    change: &str,
    detail: &str,
) -> Result<()> {
    let name = &identity.config.name;
    let detail = if detail.is_empty() { String::new() } else { format!(" ({detail})") };
    let news =
        format!("The security of your {name} account changed.\n\n    What:    {change}{detail}");
    notice(identity, tx, ctx, account, format!("{name}: {change}"), news).await
}

pub async fn account_deleted(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
) -> Result<()> {
    let name = &identity.config.name;
    let body = format!(
        "Your {name} account was deleted on {}.\n\
         Its sessions, tokens and any subscription have ended.\n",
        ctx.now
    );
    send_if_possible(
        identity,
        tx,
        ctx,
        compose(&account.email, format!("Your {name} account was deleted"), body, 3 * DAY),
    )
    .await
}

async fn notice(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    subject: String,
    news: String,
) -> Result<()> {
    let closing = match (&ctx.actor, ctx.ip) {
        (Actor::User, Some(ip)) => format!(
            "    From:    {ip}\n\n\
             If this was you, there is nothing to do. If it wasn't, sign out\n\
             everywhere and secure your account now:"
        ),
        _ => "    By:      an operator of this service\n\n\
              If you didn't expect this, ask them, and look over your account:"
            .into(),
    };
    let body =
        format!("{news}\n    When:    {}\n{closing}\n\n    {}/account\n", ctx.now, identity.origin);
    send_if_possible(identity, tx, ctx, compose(&account.email, subject, body, 3 * DAY)).await
}

async fn send_if_possible(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    mail: Mail,
) -> Result<()> {
    if mail::is_set_up(&identity.config) {
        queue::push(identity, tx, mail, ctx.now).await
    } else {
        Ok(())
    }
}

fn compose(to: &str, subject: String, body: String, worth_sending_for: Duration) -> Mail {
    Mail { to: to.to_owned(), subject, body, worth_sending_for }
}
