//! Making and erasing an account, with all that each feature keeps for it.

use crate::app::App;
use crate::base::context::RequestContext;
use crate::base::error::Result;
use crate::credits::{billing, quota};
use crate::identity::accounts::{self, Account, Email, emails};
use crate::identity::sessions::{self, Which};
use crate::platform::audit::{self, Action};
use crate::platform::db::Tx;

/// The email address must have been verified, or be vouched for by the operator.
pub async fn create(
    tx: &Tx<'_>,
    ctx: &RequestContext,
    email: &Email,
    name: Option<&str>,
    password_hash: Option<&str>,
) -> Result<Account> {
    let id = accounts::insert(tx, email, name, password_hash, ctx.now).await?;
    quota::open(tx, &id, ctx.now).await?;
    audit::record(tx, ctx, Some(&id), Action::AccountCreated, "").await?;
    accounts::lock(tx, &id).await
}

pub async fn erase(app: &App, tx: &Tx<'_>, ctx: &RequestContext, account: &Account) -> Result<()> {
    sessions::end(tx, ctx, &account.id, Which::All).await?;
    billing::close(app, tx, &account.id, ctx.now).await?;
    quota::close(tx, &account.id).await?;
    accounts::delete(tx, &account.id).await?;
    audit::record(tx, ctx, Some(&account.id), Action::AccountDeleted, "").await?;
    audit::anonymise(tx, &account.id).await?;
    emails::account_deleted(app, tx, ctx, account).await
}
