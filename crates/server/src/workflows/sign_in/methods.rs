//! Removing a sign-in method. An account always keeps one.

use crate::app::App;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::identity::accounts::{self, Account, emails};
use crate::identity::factors::{self, passkeys};
use crate::identity::providers::links;
use crate::identity::sessions::{Browser, Requirement};
use crate::platform::audit::Action;
use crate::platform::db::Tx;

pub async fn disconnect_provider(
    app: &App,
    ctx: &RequestContext,
    browser: &Browser,
    provider: &str,
) -> Result<()> {
    let (tx, account) = browser.begin(app, Requirement::RecentSignIn, ctx.now).await?;
    links::detach(app, &tx, ctx, &account, provider).await?;
    require_sign_in_method(app, &tx, &account).await?;
    accounts::void_sign_ins(&tx, &account.id).await?;
    emails::security_change(
        app,
        &tx,
        ctx,
        &account,
        Action::ProviderUnlinked.in_words(),
        app.config.provider_label(provider),
    )
    .await?;
    Ok(tx.commit().await?)
}

pub async fn remove_passkey(
    app: &App,
    ctx: &RequestContext,
    browser: &Browser,
    id: &str,
) -> Result<()> {
    let (tx, account) = browser.begin(app, Requirement::RecentSignIn, ctx.now).await?;
    let name = passkeys::delete(&tx, &account.id, id).await?;
    require_sign_in_method(app, &tx, &account).await?;
    factors::after_removing(app, &tx, ctx, &account, &format!("passkey: {name}")).await?;
    Ok(tx.commit().await?)
}

/// Call it after removing one, before the commit.
async fn require_sign_in_method(app: &App, tx: &Tx<'_>, account: &Account) -> Result<()> {
    let linked = links::list(tx, &account.id).await?;
    let has_one = (app.config.accounts.passwords && account.has_password())
        || linked.iter().any(|link| app.config.provider(&link.provider).is_some())
        || !passkeys::list(tx, &account.id).await?.is_empty();
    match has_one {
        true => Ok(()),
        false => Err(Error::conflict("This is your last way to sign in. Add another first.")),
    }
}
