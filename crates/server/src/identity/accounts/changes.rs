//! Changes to how an account signs in.

use super::{Account, emails};
use crate::base::context::{Actor, RequestContext};
use crate::base::error::Result;
use crate::identity::Identity;
use crate::platform::audit::{self, Action};
use crate::platform::db::Tx;
use crate::platform::limits::budgets::{self, Attempt};

/// Records a change to how the account signs in, and tells its owner.
pub async fn security_change(
    identity: &Identity,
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
        Attempt::new(identity, ctx)
            .by(budgets::CHANGES_BY_ACCOUNT, &[&account.id])
            .pay_in(tx)
            .await?;
    }
    audit::record(tx, ctx, Some(&account.id), action, detail).await?;
    emails::security_change(identity, tx, ctx, account, action.in_words(), detail).await
}
