//! Accounts: their rows, passwords and known devices, and the emails that their owners get.

mod changes;
pub(crate) mod devices;
mod email_address;
pub(crate) mod emails;
mod hasher;
pub(crate) mod password;

use doorbell_protocol::api::User;
use serde::Serialize;

pub(crate) use changes::security_change;
pub use email_address::Email;
pub(super) use hasher::Hasher;

use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::base::random;
use crate::identity::Identity;
use crate::platform::db::{Source, Topic, Tx, record, sql};

record! {
    #[derive(Clone, Serialize)]
    pub struct Account {
        pub id: String,
        pub email: String,
        pub name: Option<String>,
        #[serde(skip)]
        pub(crate) password_hash: Option<String>,
        pub created_at: Time,
        pub disabled: bool,
        pub admin: bool,
        #[serde(skip)]
        pub(crate) epoch: i64,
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

pub(crate) async fn get(identity: &Identity, id: &str) -> Result<Account> {
    find(&identity.db, id).await?.ok_or_else(Error::no_account)
}

pub(crate) async fn find_by_email(source: &impl Source, email: &Email) -> Result<Option<Account>> {
    Ok(sql!(format!("{SELECT} WHERE email = $1"), email.as_str()).optional(source).await?)
}

/// Whatever opens a session, ends many, or changes a sign-in method takes this lock.
pub(crate) async fn try_lock(tx: &Tx<'_>, id: &str) -> Result<Option<Account>> {
    Ok(sql!(format!("{SELECT} WHERE id = $1"), id).locking().optional(tx).await?)
}

pub(crate) async fn lock(tx: &Tx<'_>, id: &str) -> Result<Account> {
    try_lock(tx, id).await?.ok_or_else(Error::no_account)
}

fn email_taken() -> Error {
    Error::conflict("An account with this address already exists. Sign in to it instead.")
}

/// Voids every sign-in to this account that has passed its first factor and not its second.
pub(crate) async fn void_sign_ins(tx: &Tx<'_>, id: &str) -> Result<()> {
    sql!("UPDATE accounts SET epoch = epoch + 1 WHERE id = $1", id).run(tx).await?;
    Ok(())
}

/// The account's own row, and nothing else. Gives its id.
pub(crate) async fn insert(
    tx: &Tx<'_>,
    email: &Email,
    name: Option<&str>,
    password_hash: Option<&str>,
    now: Time,
) -> Result<String> {
    let id = random::id("usr", now)?;
    let insert = sql!(
        "INSERT INTO accounts (id, email, name, password_hash, created_at)
         VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
        id,
        email.as_str(),
        name,
        password_hash,
        now,
    );
    if insert.run(tx).await? == 0 { Err(email_taken()) } else { Ok(id) }
}

pub(crate) async fn delete(tx: &Tx<'_>, id: &str) -> Result<()> {
    sql!("DELETE FROM accounts WHERE id = $1", id).run(tx).await?;
    tx.announce(Topic::account(id));
    Ok(())
}

pub(crate) async fn set_email(tx: &Tx<'_>, id: &str, email: &Email) -> Result<()> {
    if find_by_email(tx, email).await?.is_some() {
        return Err(email_taken());
    }
    sql!("UPDATE accounts SET email = $2 WHERE id = $1", id, email.as_str()).run(tx).await?;
    tx.announce(Topic::account(id));
    Ok(())
}

pub(crate) async fn set_disabled(tx: &Tx<'_>, id: &str, disabled: bool) -> Result<()> {
    sql!("UPDATE accounts SET disabled = $2 WHERE id = $1", id, disabled).run(tx).await?;
    tx.announce(Topic::account(id));
    Ok(())
}

pub(crate) async fn set_admin(tx: &Tx<'_>, id: &str, admin: bool) -> Result<()> {
    sql!("UPDATE accounts SET admin = $2 WHERE id = $1", id, admin).run(tx).await?;
    Ok(())
}

pub(crate) async fn has_second_factor(source: &impl Source, account_id: &str) -> Result<bool> {
    let select = "SELECT 1 FROM authenticator_apps WHERE account_id = $1
                  UNION ALL SELECT 1 FROM passkeys WHERE account_id = $1";
    Ok(sql!(select, account_id).exists(source).await?)
}
