//! Ending sessions.

use doorbell_protocol::api::Device;

use super::Caller;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Refusal, Result};
use crate::identity::{Identity, accounts};
use crate::platform::audit::{self, Action};
use crate::platform::db::{Topic, Tx, sql};

#[derive(Debug, Clone, Copy)]
pub enum Which<'a> {
    One(&'a str),
    /// As `One`, when a session ends itself. What it approved still stands.
    Own(&'a str),
    All,
    AllBut(&'a str),
    Browsers,
    BrowsersBut(&'a str),
}

/// Only the sessions of `account_id` are touched.
pub async fn revoke(
    identity: &Identity,
    ctx: &RequestContext,
    account_id: &str,
    which: Which<'_>,
) -> Result<()> {
    let tx = identity.db.begin().await?;
    accounts::lock(&tx, account_id).await?;
    end(&tx, ctx, account_id, which).await?;
    Ok(tx.commit().await?)
}

/// Ends the caller's own session. Finding it already ended is fine.
pub(crate) async fn log_out(
    identity: &Identity,
    ctx: &RequestContext,
    caller: &Caller,
) -> Result<()> {
    match revoke(identity, ctx, &caller.user.id, Which::Own(&caller.session_id)).await {
        Err(Error::Refused(Refusal::NotFound(_))) => Ok(()),
        ended => ended,
    }
}

/// Also voids the logins that these sessions could have approved, so that none becomes a session
/// afterwards. The account must be locked for that.
pub(crate) async fn end(
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account_id: &str,
    which: Which<'_>,
) -> Result<()> {
    let (condition, id) = match which {
        Which::One(id) | Which::Own(id) => ("id = $2", id),
        Which::All => ("id <> $2", ""),
        Which::AllBut(id) => ("id <> $2", id),
        Which::Browsers => ("id <> $2 AND kind = 'browser'", ""),
        Which::BrowsersBut(id) => ("id <> $2 AND kind = 'browser'", id),
    };
    // In the order in which last uses are saved, so that the two can't deadlock.
    let select =
        format!("SELECT 1 FROM sessions WHERE account_id = $1 AND {condition} ORDER BY token_hash");
    sql!(select, account_id, id).locking().exists(tx).await?;
    let delete = format!(
        "DELETE FROM sessions WHERE account_id = $1 AND {condition}
         RETURNING device_name, device_os, device_client"
    );
    let ended: Vec<Device> = sql!(delete, account_id, id).all(tx).await?;
    match which {
        Which::Own(_) => {}
        Which::One(id) => void_approved(tx, account_id, Some(id)).await?,
        _ => void_approved(tx, account_id, None).await?,
    }
    // Not for "all others", which a thief could repeat
    // to keep the owner from resetting the password.
    if matches!(which, Which::All | Which::Browsers | Which::BrowsersBut(_)) {
        accounts::void_sign_ins(tx, account_id).await?;
    }
    let detail = match (ended.as_slice(), which) {
        ([], Which::One(_) | Which::Own(_)) => return Err(no_such_session()),
        ([], _) => return Ok(()),
        ([device], _) => device.to_string(),
        (devices, _) => format!("{} sessions", devices.len()),
    };
    tx.announce(Topic::account(account_id));
    audit::record(tx, ctx, Some(account_id), Action::SessionRevoked, &detail).await
}

/// Voids an account's logins that are approved, `by` one session or any, and not yet collected.
async fn void_approved(tx: &Tx<'_>, account_id: &str, by: Option<&str>) -> Result<()> {
    let void = sql!(
        "UPDATE logins SET state = 'void' WHERE account_id = $1 AND state = 'approved'
         AND approving_session = COALESCE($2, approving_session) RETURNING id",
        account_id,
        by,
    );
    void.all(tx).await?.into_iter().for_each(|id| tx.announce(Topic::login(id)));
    Ok(())
}

/// The id of the account that has this session.
pub async fn owner(identity: &Identity, session_id: &str) -> Result<String> {
    sql!("SELECT account_id FROM sessions WHERE id = $1", session_id)
        .optional(&identity.db)
        .await?
        .ok_or_else(no_such_session)
}

fn no_such_session() -> Error {
    Error::not_found("There is no such session. It may have ended already.")
}
