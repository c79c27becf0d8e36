//! Second factors: authenticator apps, passkeys, and the recovery codes that stand in for both.

pub mod passkeys;
pub mod recovery;
pub mod totp;

use serde::Serialize;

use crate::app::App;
use crate::base::context::{BrowserContext, RequestContext};
use crate::base::error::{Error, Result};
use crate::identity::accounts::{self, Account};
use crate::identity::sessions::{self, Browser, Which};
use crate::platform::audit::Action;
use crate::platform::db::{Source, Tx, sql};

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

pub async fn summary(app: &App, account_id: &str) -> Result<Summary> {
    Ok(Summary {
        authenticator_app: sql!(
            "SELECT 1 FROM authenticator_apps WHERE account_id = $1",
            account_id
        )
        .exists(&app.db)
        .await?,
        passkeys: passkeys::list(&app.db, account_id).await?,
        recovery_codes_left: sql!(
            "SELECT COUNT(*) FROM recovery_codes WHERE account_id = $1",
            account_id
        )
        .one(&app.db)
        .await?,
    })
}

pub async fn any(source: &impl Source, account_id: &str) -> Result<bool> {
    let select = "SELECT 1 FROM authenticator_apps WHERE account_id = $1
                  UNION ALL SELECT 1 FROM passkeys WHERE account_id = $1";
    Ok(sql!(select, account_id).exists(source).await?)
}

/// Uses up the answer, and gives the name of the factor that it was right for.
pub async fn verify(
    app: &App,
    tx: &Tx<'_>,
    ctx: &BrowserContext,
    account: &Account,
    response: &FactorResponse<'_>,
) -> Result<Option<&'static str>> {
    Ok(match response {
        FactorResponse::Code(code)
            if totp::spend(app, tx, &account.id, code, ctx.request.now).await? =>
        {
            Some("authenticator app")
        }
        FactorResponse::Code(code) => {
            recovery::spend(app, tx, &ctx.request, account, code).await?.then_some("recovery code")
        }
        FactorResponse::Passkey(assertion) => passkeys::verify(app, tx, ctx, assertion)
            .await?
            .filter(|owner| owner.id == account.id)
            .map(|_| "passkey"),
    })
}

/// Call it before a factor is stored. The first brings recovery codes, and signs out the other
/// browsers, which got in without it.
async fn before_adding(
    app: &App,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    browser: &Browser,
    account: &Account,
    factor: &str,
) -> Result<Vec<String>> {
    accounts::security_change(app, tx, ctx, account, Action::FactorAdded, factor).await?;
    if any(tx, &account.id).await? {
        return Ok(Vec::new());
    }
    sessions::end(tx, ctx, &account.id, Which::BrowsersBut(&browser.session_id)).await?;
    recovery::replace(app, tx, &account.id).await
}

async fn after_removing(
    app: &App,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    factor: &str,
) -> Result<()> {
    if !any(tx, &account.id).await? {
        if app.config.accounts.require_second_factor {
            return Err(Error::conflict(
                "A second factor is required here. Add another before removing this one.",
            ));
        }
        remove_all(tx, &account.id).await?;
    }
    accounts::void_sign_ins(tx, &account.id).await?;
    accounts::security_change(app, tx, ctx, account, Action::FactorRemoved, factor).await
}

pub async fn remove_all(tx: &Tx<'_>, account_id: &str) -> Result<()> {
    for table in ["authenticator_apps", "passkeys", "recovery_codes"] {
        sql!(format!("DELETE FROM {table} WHERE account_id = $1"), account_id).run(tx).await?;
    }
    Ok(())
}
