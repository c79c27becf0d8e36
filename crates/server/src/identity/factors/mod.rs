//! Second factors: authenticator apps, passkeys, and the recovery codes that stand in for both.

mod changes;
pub mod passkeys;
pub mod recovery;
pub mod totp;

use serde::Serialize;

pub use changes::{after_removing, remove_all};

use crate::base::context::BrowserContext;
use crate::base::error::Result;
use crate::identity::Identity;
use crate::identity::accounts::Account;
use crate::platform::db::{Tx, sql};

pub enum FactorResponse<'a> {
    /// From an authenticator app, or a recovery code.
    Code(&'a str),
    Passkey(passkeys::Assertion<'a>),
}

#[derive(Serialize)]
pub struct Summary {
    pub authenticator_app: bool,
    pub passkeys: Vec<passkeys::Listed>,
    pub recovery_codes_left: i64,
}

pub async fn summary(identity: &Identity, account_id: &str) -> Result<Summary> {
    Ok(Summary {
        authenticator_app: sql!(
            "SELECT 1 FROM authenticator_apps WHERE account_id = $1",
            account_id
        )
        .exists(&identity.db)
        .await?,
        passkeys: passkeys::list(&identity.db, account_id).await?,
        recovery_codes_left: sql!(
            "SELECT COUNT(*) FROM recovery_codes WHERE account_id = $1",
            account_id
        )
        .one(&identity.db)
        .await?,
    })
}

/// Uses up the response, and gives the name of the factor that it was right for.
pub async fn verify(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &BrowserContext,
    account: &Account,
    response: &FactorResponse<'_>,
) -> Result<Option<&'static str>> {
    Ok(match response {
        FactorResponse::Code(code)
            if totp::spend(identity, tx, &account.id, code, ctx.request.now).await? =>
        {
            Some("authenticator app")
        }
        FactorResponse::Code(code) => recovery::spend(identity, tx, &ctx.request, account, code)
            .await?
            .then_some("recovery code"),
        FactorResponse::Passkey(assertion) => passkeys::verify(identity, tx, ctx, assertion)
            .await?
            .filter(|owner| owner.id == account.id)
            .map(|_| "passkey"),
    })
}
