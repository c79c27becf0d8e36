//! A signed-in browser. One that is half signed in has a flow and no session, so it is never this.

use std::time::Duration;

use super::{Which, end, last_use};
use crate::base::clock::Time;
use crate::base::context::{BrowserContext, RequestContext};
use crate::base::error::{Refusal, Result};
use crate::identity::Identity;
use crate::identity::accounts::{self, Account};
use crate::platform::db::{Source, Tx, record, sql};
use crate::platform::keys::hash;

const RECENT: Duration = Duration::from_mins(10);

pub struct Browser {
    pub account: Account,
    pub session_id: String,
    /// Adding the first factor signs other browsers out, so every live one has passed it.
    pub has_factor: bool,
    signed_in_at: Time,
}

/// What an act asks of the browser.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requirement {
    SignIn,
    RecentSignIn,
    /// A recent sign-in, for setting up a second factor that may be required and still missing.
    Enrolment,
    /// A promoted account with a second factor.
    Administrator,
}

record! {
    struct Found {
        id: String,
        account_id: String,
        signed_in_at: Time,
        last_used_at: Time,
        expires_at: Time,
    }
}

async fn find(source: &impl Source, ctx: &BrowserContext) -> Result<Option<(Found, [u8; 32])>> {
    let Some(token) = &ctx.session_token else { return Ok(None) };
    let token_hash = hash(token.expose());
    let select = sql!(
        "SELECT id, account_id, COALESCE(proved_at, created_at), last_used_at, expires_at
         FROM sessions WHERE token_hash = $1 AND kind = 'browser' AND expires_at > $2",
        token_hash,
        ctx.request.now,
    );
    Ok(select.optional(source).await?.map(|found| (found, token_hash)))
}

impl Browser {
    pub async fn of(identity: &Identity, ctx: &BrowserContext) -> Result<Option<Self>> {
        let Some((session, token_hash)) = find(&identity.db, ctx).await? else { return Ok(None) };
        let account = accounts::find(&identity.db, &session.account_id).await?;
        let Some(account) = account.filter(|account| !account.disabled) else { return Ok(None) };
        last_use::note(
            identity,
            &token_hash,
            &session.last_used_at.0.into(),
            session.expires_at,
            ctx.request.now,
        )
        .await?;
        let has_factor = accounts::has_second_factor(&identity.db, &account.id).await?;
        Ok(Some(Self {
            account,
            session_id: session.id,
            has_factor,
            signed_in_at: session.signed_in_at,
        }))
    }

    /// For finishing what this session began.
    pub async fn still_in(
        identity: &Identity,
        ctx: &BrowserContext,
        session_id: &str,
    ) -> Result<Self> {
        let browser = Self::of(identity, ctx).await?;
        Ok(browser.filter(|browser| browser.session_id == session_id).ok_or(Refusal::Stale)?)
    }

    pub fn check(&self, identity: &Identity, requirement: Requirement, now: Time) -> Result<()> {
        if requirement == Requirement::Administrator && !self.account.admin {
            return Err(Refusal::Forbidden("This page is for administrators.".into()).into());
        }
        let needs_factor = match requirement {
            Requirement::Administrator => true,
            Requirement::Enrolment => false,
            Requirement::SignIn | Requirement::RecentSignIn => {
                identity.config.accounts.require_second_factor
            }
        };
        if needs_factor && !self.has_factor {
            return Err(Refusal::NeedsSecondFactor.into());
        }
        if matches!(requirement, Requirement::RecentSignIn | Requirement::Enrolment)
            && self.signed_in_at + RECENT <= now
        {
            return Err(Refusal::NeedsRecentSignIn.into());
        }
        Ok(())
    }

    /// Begins a change in this browser's name, with its account locked and its session still live.
    pub async fn begin<'a>(
        &self,
        identity: &'a Identity,
        requirement: Requirement,
        now: Time,
    ) -> Result<(Tx<'a>, Account)> {
        self.check(identity, requirement, now)?;
        let tx = identity.db.begin().await?;
        let account = accounts::try_lock(&tx, &self.account.id).await?;
        let is_live =
            sql!("SELECT 1 FROM sessions WHERE id = $1", self.session_id).exists(&tx).await?;
        Ok((tx, account.filter(|_| is_live).ok_or(Refusal::SignedOut)?))
    }

    pub async fn revoke(
        &self,
        identity: &Identity,
        ctx: &RequestContext,
        which: Which<'_>,
    ) -> Result<()> {
        let (tx, account) = self.begin(identity, Requirement::SignIn, ctx.now).await?;
        end(&tx, ctx, &account.id, which).await?;
        Ok(tx.commit().await?)
    }

    /// Ends whatever session this browser holds, which a new sign-in replaces.
    pub async fn forget(tx: &Tx<'_>, ctx: &BrowserContext) -> Result<()> {
        if let Some((session, _)) = find(tx, ctx).await? {
            sql!("DELETE FROM sessions WHERE id = $1", session.id).run(tx).await?;
        }
        Ok(())
    }
}
