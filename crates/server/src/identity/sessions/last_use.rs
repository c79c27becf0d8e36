//! Records when a session was last used, to the minute, with no write per request.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::base::clock::{DAY, MINUTE, Time};
use crate::base::error::Result;
use crate::identity::Identity;
use crate::platform::db::{Query, sql};

pub const SAVE_EVERY: Duration = Duration::from_secs(10);
/// Past this, a use is noted at the session's next request instead. It bounds the writes as well.
const MAX_UNSAVED: usize = 5000;

pub async fn note(
    identity: &Identity,
    session_hash: &[u8; 32],
    noted_at: &AtomicI64,
    expires_at: Time,
    now: Time,
) -> Result<()> {
    let since_noted = Time(noted_at.load(Relaxed)).until(now);
    if since_noted < MINUTE.min(identity.config.sessions.idle / 10) {
        return Ok(());
    }
    if now.until(expires_at) < MINUTE {
        // The next save could come too late to keep this session alive.
        Box::pin(identity.db.write(update(identity, session_hash, now))).await?;
    } else {
        let mut uses = identity.callers.unsaved_uses.lock();
        // A seldom used session may not be back before it idles out, so it gets more room.
        if uses.len() >= if since_noted < DAY { MAX_UNSAVED } else { 10 * MAX_UNSAVED } {
            return Ok(());
        }
        uses.insert(*session_hash, now);
    }
    noted_at.store(now.0, Relaxed);
    Ok(())
}

pub fn update(identity: &Identity, session_hash: &[u8; 32], used_at: Time) -> Query {
    sql!(
        "UPDATE sessions SET last_used_at = $2,
             expires_at = CASE WHEN kind = 'api_token' OR latest_end < $3
                               THEN latest_end ELSE $3 END
         WHERE token_hash = $1 AND last_used_at < $2",
        session_hash,
        used_at,
        used_at + identity.config.sessions.idle,
    )
}

pub async fn save_last_uses(identity: &Identity) -> Result<()> {
    let unsaved = &identity.callers.unsaved_uses;
    let mut uses: Vec<_> = unsaved.lock().iter().map(|(&hash, &at)| (hash, at)).collect();
    // Nodes that lock rows in one order can't deadlock.
    uses.sort_unstable();
    for uses in uses.chunks(200) {
        let tx = identity.db.begin().await?;
        tx.run_all(uses.iter().map(|(hash, at)| update(identity, hash, *at)).collect()).await?;
        tx.commit().await?;
        let mut unsaved = unsaved.lock();
        for (hash, at) in uses {
            if unsaved.get(hash) == Some(at) {
                unsaved.remove(hash);
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::platform::keys::hash;

    #[tokio::test]
    async fn unsaved_uses_are_bounded() {
        let (_folder, identity) = Identity::for_test().await;
        let now = identity.now();
        for n in 0..=MAX_UNSAVED {
            let noted_at = AtomicI64::new((now - MINUTE).0);
            note(&identity, &hash(&n.to_string()), &noted_at, now + DAY, now).await.unwrap();
        }
        let unsaved = identity.callers.unsaved_uses.lock().len();
        assert_eq!(unsaved, MAX_UNSAVED);
    }
}
