//! Rotating refresh tokens. A token is its family, which names the session for good, followed by a
//! part that changes at each use. So reuse is recognised however old the token, with no row kept.

use std::time::Duration;

use doorbell_protocol::{Secret, prefix};

use super::{Which, end, last_use};
use crate::base::clock::Time;
use crate::base::context::RequestContext;
use crate::base::error::Result;
use crate::base::random;
use crate::identity::{Identity, accounts};
use crate::platform::audit::{self, Action};
use crate::platform::db::{Source, Tx, record, sql};
use crate::platform::keys::hash;

/// How long a spent token still leads to the live one, for lost replies and racing processes.
const GRACE: Duration = Duration::from_secs(30);
const FAMILY_LENGTH: usize = prefix::REFRESH.len() + 52;
const MAX_STEPS: usize = 100;

record! {
    pub struct Grant {
        pub session_id: String,
        pub account_id: String,
        pub client_id: String,
        session_hash: [u8; 32],
    }
}

/// Stands in for the session's token, and is never accepted as one.
pub fn new_family() -> Result<Secret> {
    random::token(prefix::REFRESH)
}

pub async fn issue_first(tx: &Tx<'_>, session_id: &str, family: &Secret) -> Result<Secret> {
    let token = random::token(family.expose())?;
    save(tx, session_id, &token).await?;
    Ok(token)
}

async fn save(tx: &Tx<'_>, session_id: &str, token: &Secret) -> Result<()> {
    sql!("INSERT INTO refresh_tokens VALUES ($1, $2, NULL)", hash(token.expose()), session_id)
        .run(tx)
        .await?;
    Ok(())
}

fn family_of(token: &Secret) -> &str {
    token
        .expose()
        .get(..FAMILY_LENGTH)
        .filter(|_| token.expose().len() == FAMILY_LENGTH + 52)
        .unwrap_or_default()
}

/// The live session that a token, spent or not, belongs to.
pub async fn grant_of(source: &impl Source, token: &Secret, now: Time) -> Result<Option<Grant>> {
    let select = sql!(
        "SELECT id, account_id, client_id, token_hash FROM sessions
         WHERE token_hash = $1 AND expires_at > $2 AND client_id IS NOT NULL",
        hash(family_of(token)),
        now
    );
    Ok(select.optional(source).await?)
}

pub async fn is_unspent(identity: &Identity, token: &Secret) -> Result<bool> {
    let select = sql!(
        "SELECT 1 FROM refresh_tokens WHERE token_hash = $1 AND expires_at IS NULL",
        hash(token.expose())
    );
    Ok(select.exists(&identity.db).await?)
}

/// Gives the session's id and the next token. A token spent more than 30 seconds ago may be a
/// thief's or the owner's, so it ends the session.
pub async fn rotate(
    identity: &Identity,
    ctx: &RequestContext,
    client_id: &str,
    presented: &Secret,
) -> Result<Option<(String, Secret)>> {
    let tx = identity.db.begin().await?;
    let grant =
        grant_of(&tx, presented, ctx.now).await?.filter(|grant| grant.client_id == client_id);
    let Some(grant) = grant else { return Ok(None) };
    if accounts::try_lock(&tx, &grant.account_id).await?.is_none()
        || grant_of(&tx, presented, ctx.now).await?.is_none()
    {
        return Ok(None);
    }
    // Derived, so that a repeat gets the same one though only hashes are stored.
    let after = |token: &Secret| {
        random::token_from(
            family_of(presented),
            &identity.vault.digest("refresh token", &[token.expose().as_bytes()]),
        )
    };

    let mut token = presented.clone();
    for step in 0..MAX_STEPS {
        let grace = sql!(
            "SELECT expires_at FROM refresh_tokens WHERE token_hash = $1",
            hash(token.expose())
        );
        match grace.optional::<Option<Time>>(&tx).await? {
            Some(None) if step > 0 => return Ok(Some((grant.session_id, token))),
            Some(None) => {
                let next = after(&token);
                sql!(
                    "UPDATE refresh_tokens SET expires_at = $2 WHERE token_hash = $1",
                    hash(token.expose()),
                    ctx.now + GRACE
                )
                .run(&tx)
                .await?;
                save(&tx, &grant.session_id, &next).await?;
                last_use::update(identity, &grant.session_hash, ctx.now).run(&tx).await?;
                tx.commit().await?;
                return Ok(Some((grant.session_id, next)));
            }
            Some(Some(grace_ends)) if ctx.now <= grace_ends => token = after(&token),
            Some(Some(_)) | None => break,
        }
    }
    audit::record(&tx, ctx, Some(&grant.account_id), Action::RefreshReused, &grant.session_id)
        .await?;
    end(&tx, ctx, &grant.account_id, Which::One(&grant.session_id)).await?;
    tx.commit().await?;
    Ok(None)
}
