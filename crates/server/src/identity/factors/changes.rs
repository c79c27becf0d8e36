//! What else happens when a second factor is added or removed.

use super::recovery;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::identity::Identity;
use crate::identity::accounts::{self, Account};
use crate::identity::sessions::{self, Browser, Which};
use crate::platform::audit::Action;
use crate::platform::db::{Tx, sql};

/// Call it before a factor is stored. The first brings recovery codes, and signs out the other
/// browsers, which got in without it.
pub async fn before_adding(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    browser: &Browser,
    account: &Account,
    factor: &str,
) -> Result<Vec<String>> {
    accounts::security_change(identity, tx, ctx, account, Action::FactorAdded, factor).await?;
    if accounts::has_second_factor(tx, &account.id).await? {
        return Ok(Vec::new());
    }
    sessions::end(tx, ctx, &account.id, Which::BrowsersBut(&browser.session_id)).await?;
    recovery::replace(identity, tx, &account.id).await
}

pub async fn after_removing(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    factor: &str,
) -> Result<()> {
    if !accounts::has_second_factor(tx, &account.id).await? {
        if identity.config.accounts.require_second_factor {
            return Err(Error::conflict(
                "A second factor is required here. Add another before removing this one.",
            ));
        }
        remove_all(tx, &account.id).await?;
    }
    accounts::void_sign_ins(tx, &account.id).await?;
    accounts::security_change(identity, tx, ctx, account, Action::FactorRemoved, factor).await
}

pub async fn remove_all(tx: &Tx<'_>, account_id: &str) -> Result<()> {
    for table in ["authenticator_apps", "passkeys", "recovery_codes"] {
        sql!(format!("DELETE FROM {table} WHERE account_id = $1"), account_id).run(tx).await?;
    }
    Ok(())
}
