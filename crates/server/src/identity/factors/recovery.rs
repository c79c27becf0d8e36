//! Ten one-time codes, for the day a second factor is lost.

use crate::base::code::Code;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::identity::Identity;
use crate::identity::accounts::{self, Account};
use crate::identity::sessions::{Browser, Requirement};
use crate::platform::audit::Action;
use crate::platform::db::{Tx, sql};

type RecoveryCode = Code<12>;

fn hash(identity: &Identity, account_id: &str, code: RecoveryCode) -> [u8; 32] {
    identity.vault.digest("recovery code", &[account_id.as_bytes(), code.as_bytes()])
}

pub(super) async fn replace(
    identity: &Identity,
    tx: &Tx<'_>,
    account_id: &str,
) -> Result<Vec<String>> {
    sql!("DELETE FROM recovery_codes WHERE account_id = $1", account_id).run(tx).await?;
    let mut codes = Vec::new();
    for _ in 0..10 {
        let code = RecoveryCode::random()?;
        sql!(
            "INSERT INTO recovery_codes VALUES ($1, $2)",
            account_id,
            hash(identity, account_id, code)
        )
        .run(tx)
        .await?;
        codes.push(code.to_string());
    }
    Ok(codes)
}

pub async fn renew(
    identity: &Identity,
    ctx: &RequestContext,
    browser: &Browser,
) -> Result<Vec<String>> {
    let (tx, account) = browser.begin(identity, Requirement::RecentSignIn, ctx.now).await?;
    if !accounts::has_second_factor(&tx, &account.id).await? {
        return Err(Error::conflict("Recovery codes come with a second factor. Set one up first."));
    }
    let codes = replace(identity, &tx, &account.id).await?;
    accounts::void_sign_ins(&tx, &account.id).await?;
    accounts::security_change(identity, &tx, ctx, &account, Action::RecoveryCodesMade, "").await?;
    tx.commit().await?;
    Ok(codes)
}

pub(super) async fn spend(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    typed: &str,
) -> Result<bool> {
    let Some(code) = RecoveryCode::parse(typed) else { return Ok(false) };
    let delete = sql!(
        "DELETE FROM recovery_codes WHERE account_id = $1 AND code_hash = $2",
        account.id,
        hash(identity, &account.id, code)
    );
    if delete.run(tx).await? == 0 {
        return Ok(false);
    }
    accounts::security_change(identity, tx, ctx, account, Action::RecoveryCodeUsed, "").await?;
    Ok(true)
}
