//! The browser's half: finding a login, and approving or denying it.

use super::link_token::LinkToken;
use super::{Login, State, start, user_code_hash};
use crate::base::clock::Time;
use crate::base::code::Code;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::base::net::{Distance, distance};
use crate::identity::Identity;
use crate::identity::sessions::{Browser, Requirement};
use crate::platform::audit::{self, Action};
use crate::platform::db::{Topic, sql};
use crate::platform::keys::signing;
use crate::platform::limits::budgets::{self, Attempt};

/// What a link token leads to.
pub enum Link {
    To(Box<Login>),
    Expired,
    Invalid,
}

#[derive(Clone, Copy)]
pub enum Decision {
    Approve { started_it_myself: bool },
    Deny,
}

/// Looks, and changes nothing.
pub async fn open_link(identity: &Identity, link_token: &str, now: Time) -> Result<Link> {
    let Some(code) = LinkToken::parse(link_token) else { return Ok(Link::Invalid) };
    let keys = signing::keyring(identity).await?;
    let is_signed = |login: &Login| {
        keys.published(now).any(|key| {
            key.id as u8 == code.key_id && code.is_signed_by(&key.link_tokens, &login.fingerprint)
        })
    };
    Ok(match Login::load(&identity.db, code.login_id).await?.filter(is_signed) {
        Some(login) => Link::To(Box::new(login)),
        None if code.has_expired(now) => Link::Expired,
        None => Link::Invalid,
    })
}

/// Gives the link token of the pending login that has this user code.
pub async fn find_by_user_code(
    identity: &Identity,
    ctx: &RequestContext,
    browser: Option<&Browser>,
    typed: &str,
) -> Result<String> {
    let code = Code::parse(typed).ok_or_else(|| {
        Error::invalid("A code is eight letters, like WDJB-MJHT. Check your terminal.")
    })?;
    let mut attempt = Attempt::new(identity, ctx).by_network(budgets::USER_CODES_BY_NETWORK, &[]);
    if let Some(browser) = browser {
        attempt = attempt.by(budgets::USER_CODES_BY_ACCOUNT, &[&browser.account.id]);
    }
    let attempt = attempt.pay().await?;
    let login = match sql!(
        "SELECT id FROM logins WHERE user_code_hash = $1",
        user_code_hash(identity, code)
    )
    .optional(&identity.db)
    .await?
    {
        Some(id) => Login::load(&identity.db, id).await?,
        None => None,
    };
    let login = login.filter(|login| login.state(ctx.now) == State::Pending).ok_or_else(|| {
        Error::invalid(
            "No terminal is waiting with that code. \
                 Check it, or run the login command again for a new one.",
        )
    })?;
    attempt.succeeded().await?;
    start::sign(identity, ctx.now, login.id, login.expires_at, &login.fingerprint).await
}

/// Gives whether this decision is the one that stands: the first does.
pub async fn decide(
    identity: &Identity,
    ctx: &RequestContext,
    browser: &Browser,
    login: &Login,
    decision: Decision,
) -> Result<bool> {
    let (state, action) = match decision {
        Decision::Approve { started_it_myself: false }
            if distance(login.ip, ctx.ip) == Distance::OtherNetwork =>
        {
            return Err(Error::invalid(
                "To approve a terminal on another network, confirm that you started this yourself.",
            ));
        }
        Decision::Approve { .. } => ("approved", Action::LoginApproved),
        Decision::Deny => ("denied", Action::LoginDenied),
    };
    let (tx, account) = browser.begin(identity, Requirement::SignIn, ctx.now).await?;
    let update = sql!(
        "UPDATE logins SET state = $2, account_id = $3, approving_session = $4
         WHERE id = $1 AND state = 'pending' AND expires_at > $5",
        login.id,
        state,
        account.id,
        browser.session_id,
        ctx.now,
    );
    if update.run(&tx).await? == 0 {
        return Ok(false);
    }
    audit::record(&tx, ctx, Some(&account.id), action, &login.device.to_string()).await?;
    tx.announce(Topic::login(login.id));
    tx.commit().await?;
    Ok(true)
}
