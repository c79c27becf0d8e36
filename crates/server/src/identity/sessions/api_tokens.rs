//! Making API tokens: named sessions that don't idle out.

use std::time::Duration;

use doorbell_protocol::api::Device;
use doorbell_protocol::{Secret, prefix};

use super::{Browser, Kind, NewSession, Requirement};
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::base::random;
use crate::base::text::label;
use crate::identity::{Identity, accounts};
use crate::platform::audit::Action;
use crate::platform::db::Tx;

/// Makes an API token on the operator's word.
pub async fn create_api_token(
    identity: &Identity,
    ctx: &RequestContext,
    account_id: &str,
    name: &str,
    lifetime: Option<Duration>,
) -> Result<Secret> {
    let tx = identity.db.begin().await?;
    let account = accounts::lock(&tx, account_id).await?;
    add_api_token(identity, tx, ctx, &account, name, lifetime).await
}

pub(crate) async fn create_own_api_token(
    identity: &Identity,
    ctx: &RequestContext,
    browser: &Browser,
    name: &str,
    lifetime: Option<Duration>,
) -> Result<Secret> {
    let (tx, account) = browser.begin(identity, Requirement::RecentSignIn, ctx.now).await?;
    add_api_token(identity, tx, ctx, &account, name, lifetime).await
}

async fn add_api_token(
    identity: &Identity,
    tx: Tx<'_>,
    ctx: &RequestContext,
    account: &accounts::Account,
    name: &str,
    lifetime: Option<Duration>,
) -> Result<Secret> {
    account.require_enabled()?;
    let name = label(name)
        .ok_or_else(|| Error::invalid("Give the token a name, so that you know it later."))?;
    let (token, device) =
        (random::token(prefix::API)?, Device::new(Some(name.clone()), None, None));
    let session = NewSession {
        lifetime: lifetime.unwrap_or(Duration::MAX),
        ..NewSession::new(identity, Kind::ApiToken, &account.id, &token, &device)
    };
    session.open(identity, &tx, ctx).await?;
    accounts::security_change(identity, &tx, ctx, account, Action::TokenCreated, &name).await?;
    tx.commit().await?;
    Ok(token)
}
