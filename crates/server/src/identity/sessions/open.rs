//! Opening a session.

use std::time::Duration;

use doorbell_protocol::Secret;
use doorbell_protocol::api::Device;

use super::{Kind, Which, end};
use crate::base::clock::Time;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::base::random;
use crate::identity::Identity;
use crate::platform::db::{Tx, sql};
use crate::platform::keys::hash;

/// An account's oldest sessions make way past this many of one kind.
const MAX_PER_KIND: i64 = 1000;

pub struct NewSession<'a> {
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
        identity: &Identity,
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
            lifetime: identity.config.sessions.lifetime,
        }
    }

    /// Gives the session's id. The account must be locked.
    pub async fn open(
        self,
        identity: &Identity,
        tx: &Tx<'_>,
        ctx: &RequestContext,
    ) -> Result<String> {
        self.make_room(tx, ctx).await?;
        let id = random::id("ses", ctx.now)?;
        let latest_end = ctx.now + self.lifetime;
        let expires_at = match self.kind {
            Kind::ApiToken => latest_end,
            Kind::Terminal | Kind::Browser => {
                latest_end.min(ctx.now + identity.config.sessions.idle)
            }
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
