//! Accounts, and the ways in to them.

pub(crate) mod devices;
mod email;
pub(crate) mod emails;
pub(crate) mod identities;
pub(crate) mod mailed_code;
pub(crate) mod password;
pub(crate) mod sign_in;

use doorbell_protocol::api::User;
use serde::Serialize;

pub use email::Email;

use crate::app::App;
use crate::base::clock::Time;
use crate::base::context::{Actor, RequestContext};
use crate::base::error::{Error, Result};
use crate::base::random;
use crate::credits::{billing, quota};
use crate::identity::sessions::{self, Which};
use crate::platform::audit::{self, Action};
use crate::platform::db::{Source, Topic, Tx, record, sql};
use crate::platform::limits::budgets::{self, Attempt};

record! {
    #[derive(Clone, Serialize)]
    pub struct Account {
        pub id: String,
        pub email: String,
        pub name: Option<String>,
        #[serde(skip)]
        password_hash: Option<String>,
        pub created_at: Time,
        pub disabled: bool,
        pub admin: bool,
        #[serde(skip)]
        epoch: i64,
    }
}

pub(crate) const SELECT: &str =
    "SELECT id, email, name, password_hash, created_at, disabled, admin, epoch FROM accounts";

impl Account {
    pub fn user(&self) -> User {
        User { id: self.id.clone(), email: self.email.clone(), name: self.name.clone() }
    }

    pub fn has_password(&self) -> bool {
        self.password_hash.is_some()
    }

    pub(crate) fn require_enabled(&self) -> Result<()> {
        if self.disabled {
            Err(Error::forbidden(
                "This account is disabled. Ask whoever runs this service to enable it.",
            ))
        } else {
            Ok(())
        }
    }
}

pub(crate) async fn find(source: &impl Source, id: &str) -> Result<Option<Account>> {
    Ok(sql!(format!("{SELECT} WHERE id = $1"), id).optional(source).await?)
}

pub(crate) async fn get(app: &App, id: &str) -> Result<Account> {
    find(&app.db, id).await?.ok_or_else(no_account)
}

pub(crate) async fn find_by_email(source: &impl Source, email: &Email) -> Result<Option<Account>> {
    Ok(sql!(format!("{SELECT} WHERE email = $1"), email.as_str()).optional(source).await?)
}

/// Whatever opens a session, ends many, or changes the ways in takes this lock, so they take turns.
pub(crate) async fn try_lock(tx: &Tx<'_>, id: &str) -> Result<Option<Account>> {
    Ok(sql!(format!("{SELECT} WHERE id = $1"), id).locking().optional(tx).await?)
}

pub(crate) async fn lock(tx: &Tx<'_>, id: &str) -> Result<Account> {
    try_lock(tx, id).await?.ok_or_else(no_account)
}

pub(crate) fn no_account() -> Error {
    Error::not_found("No account has that id.")
}

pub(crate) fn email_taken() -> Error {
    Error::conflict("An account with this address already exists. Sign in to it instead.")
}

/// The address must have been proved, or be vouched for by the operator.
pub(crate) async fn insert(
    tx: &Tx<'_>,
    ctx: &RequestContext,
    email: &Email,
    name: Option<&str>,
    password_hash: Option<&str>,
) -> Result<Account> {
    let id = random::id("usr", ctx.now)?;
    let insert = sql!(
        "INSERT INTO accounts (id, email, name, password_hash, created_at)
         VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
        id,
        email.as_str(),
        name,
        password_hash,
        ctx.now,
    );
    if insert.run(tx).await? == 0 {
        return Err(email_taken());
    }
    quota::open(tx, &id, ctx.now).await?;
    audit::record(tx, ctx, Some(&id), Action::AccountCreated, "").await?;
    lock(tx, &id).await
}

pub(crate) async fn erase(
    app: &App,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
) -> Result<()> {
    sessions::end(tx, ctx, &account.id, Which::All).await?;
    billing::close(app, tx, &account.id, ctx.now).await?;
    quota::close(tx, &account.id).await?;
    sql!("DELETE FROM accounts WHERE id = $1", account.id).run(tx).await?;
    audit::record(tx, ctx, Some(&account.id), Action::AccountDeleted, "").await?;
    audit::anonymise(tx, &account.id).await?;
    tx.announce(Topic::account(&account.id));
    emails::account_deleted(app, tx, ctx, account).await
}

/// Voids every sign-in to this account that has passed its first factor and not its second.
pub(crate) async fn void_sign_ins(tx: &Tx<'_>, id: &str) -> Result<()> {
    sql!("UPDATE accounts SET epoch = epoch + 1 WHERE id = $1", id).run(tx).await?;
    Ok(())
}

/// Records a change to how the account signs in, and tells its owner.
pub(crate) async fn security_change(
    app: &App,
    tx: &Tx<'_>,
    ctx: &RequestContext,
    account: &Account,
    action: Action,
    detail: &str,
) -> Result<()> {
    // Each change sends a mail. Getting back in is never refused for that.
    if matches!(ctx.actor, Actor::User)
        && !matches!(action, Action::PasswordReset | Action::RecoveryCodeUsed)
    {
        Attempt::new(app, ctx).by(budgets::CHANGES_BY_ACCOUNT, &[&account.id]).pay_in(tx).await?;
    }
    audit::record(tx, ctx, Some(&account.id), action, detail).await?;
    emails::security_change(app, tx, ctx, account, action.in_words(), detail).await
}

/// Call it after removing a way in, before the commit.
pub(crate) async fn require_sign_in_method(
    app: &App,
    tx: &Tx<'_>,
    account: &Account,
) -> Result<()> {
    let linked = identities::list(tx, &account.id).await?;
    let has_one = (app.config.accounts.passwords && account.has_password())
        || linked.iter().any(|identity| app.config.provider(&identity.provider).is_some())
        || !crate::identity::factors::passkeys::list(tx, &account.id).await?.is_empty();
    match has_one {
        true => Ok(()),
        false => Err(Error::conflict("This is your last way to sign in. Add another first.")),
    }
}
