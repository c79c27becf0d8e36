//! Sessions: terminals, browsers and API tokens. The database holds only their tokens' hashes.

mod api_tokens;
mod browser;
mod identify;
pub(crate) mod jwt;
mod last_use;
mod list;
pub(crate) mod refresh;
mod revoke;

use std::time::Duration;

use doorbell_protocol::Secret;
use doorbell_protocol::api::Device;

pub use api_tokens::create_api_token;
pub(crate) use api_tokens::create_own_api_token;
pub(crate) use browser::{Browser, Requirement};
pub(crate) use identify::{AccountWatch, Caller, Callers, Credential, by_id, identify};
pub(crate) use last_use::{SAVE_EVERY, save_last_uses};
pub use list::{Listing, list};
pub use revoke::{Which, owner, revoke};
pub(crate) use revoke::{end, log_out};

use crate::app::App;
use crate::base::clock::Time;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::base::random;
use crate::platform::db::{Tx, sql};
use crate::platform::keys::hash;

/// An account's oldest sessions make way past this many of one kind.
const MAX_PER_KIND: i64 = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Terminal,
    Browser,
    ApiToken,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Terminal => "terminal",
            Self::Browser => "browser",
            Self::ApiToken => "api_token",
        }
    }
}

pub(crate) struct NewSession<'a> {
    pub kind: Kind,
    pub account_id: &'a str,
    pub token: &'a Secret,
    pub device: &'a Device,
    pub client_id: Option<&'a str>,
    pub fingerprint: Option<&'a str>,
    pub lifetime: Duration,
    pub proved_at: Option<Time>,
}

impl<'a> NewSession<'a> {
    pub fn new(
        app: &App,
        kind: Kind,
        account_id: &'a str,
        token: &'a Secret,
        device: &'a Device,
    ) -> Self {
        Self {
            kind,
            account_id,
            token,
            device,
            client_id: None,
            fingerprint: None,
            proved_at: None,
            lifetime: app.config.sessions.lifetime,
        }
    }

    /// Gives the session's id. The account must be locked.
    pub async fn open(self, app: &App, tx: &Tx<'_>, ctx: &RequestContext) -> Result<String> {
        self.make_room(tx, ctx).await?;
        let id = random::id("ses", ctx.now)?;
        let latest_end = ctx.now + self.lifetime;
        let expires_at = match self.kind {
            Kind::ApiToken => latest_end,
            Kind::Terminal | Kind::Browser => latest_end.min(ctx.now + app.config.sessions.idle),
        };
        sql!(
            "INSERT INTO sessions (token_hash, id, account_id, kind, client_id, fingerprint,
                 device_name, device_os, device_client, address, created_at, last_used_at,
                 expires_at, latest_end, proved_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $11, $12, $13, $14)",
            hash(self.token.expose()),
            id,
            self.account_id,
            self.kind.name(),
            self.client_id,
            self.fingerprint,
            self.device.name,
            self.device.os,
            self.device.client,
            ctx.ip,
            ctx.now,
            expires_at,
            latest_end,
            self.proved_at,
        )
        .run(tx)
        .await?;
        Ok(id)
    }

    async fn make_room(&self, tx: &Tx<'_>, ctx: &RequestContext) -> Result<()> {
        let least_used = sql!(
            "SELECT id FROM sessions WHERE account_id = $1 AND kind = $2 AND expires_at > $3
             ORDER BY last_used_at DESC LIMIT 1 OFFSET $4",
            self.account_id,
            self.kind.name(),
            ctx.now,
            MAX_PER_KIND - 1,
        );
        match least_used.optional::<String>(tx).await? {
            None => Ok(()),
            // Something may depend on any of them, so none is dropped unasked.
            Some(_) if self.kind == Kind::ApiToken => {
                Err(Error::conflict("This account has too many API tokens. Revoke one first."))
            }
            Some(id) => end(tx, ctx, self.account_id, Which::One(&id)).await,
        }
    }
}
