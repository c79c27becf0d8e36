//! Records when a session was last used, to the minute, with no write per request.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::app::App;
use crate::base::clock::{DAY, MINUTE, Time};
use crate::base::error::Result;
use crate::platform::db::{Query, sql};

pub const SAVE_EVERY: Duration = Duration::from_secs(10);
/// Past this, a use is noted at the session's next request instead. It bounds the writes as well.
const MAX_UNSAVED: usize = 5000;

#[derive(Default)]
pub struct Uses(Mutex<HashMap<[u8; 32], Time>>);

impl Uses {
    pub fn unsaved(&self, session_hash: &[u8; 32]) -> Option<Time> {
        self.0.lock().get(session_hash).copied()
    }
}

pub async fn note(
    app: &App,
    session_hash: &[u8; 32],
    noted_at: &AtomicI64,
    expires_at: Time,
    now: Time,
) -> Result<()> {
    let since_noted = Time(noted_at.load(Relaxed)).until(now);
    if since_noted < MINUTE.min(app.config.sessions.idle / 10) {
        return Ok(());
    }
    if now.until(expires_at) < MINUTE {
        // The next save could come too late to keep this session alive.
        Box::pin(app.db.write(update(app, session_hash, now))).await?;
    } else {
        let mut uses = app.callers.uses.0.lock();
        // A seldom used session may not be back before it idles out, so it gets more room.
        if uses.len() >= if since_noted < DAY { MAX_UNSAVED } else { 10 * MAX_UNSAVED } {
            return Ok(());
        }
        uses.insert(*session_hash, now);
    }
    noted_at.store(now.0, Relaxed);
    Ok(())
}

pub fn update(app: &App, session_hash: &[u8; 32], used_at: Time) -> Query {
    sql!(
        "UPDATE sessions SET last_used_at = $2,
             expires_at = CASE WHEN kind = 'api_token' OR latest_end < $3
                               THEN latest_end ELSE $3 END
         WHERE token_hash = $1 AND last_used_at < $2",
        session_hash,
        used_at,
        used_at + app.config.sessions.idle,
    )
}

pub async fn save_last_uses(app: &App) -> Result<()> {
    let unsaved = &app.callers.uses.0;
    let mut uses: Vec<_> = unsaved.lock().iter().map(|(&hash, &at)| (hash, at)).collect();
    // Nodes that lock rows in one order can't deadlock.
    uses.sort_unstable();
    for uses in uses.chunks(200) {
        let tx = app.db.begin().await?;
        tx.run_all(uses.iter().map(|(hash, at)| update(app, hash, *at)).collect()).await?;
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
        let (_folder, app) = App::for_test().await;
        let now = app.now();
        for n in 0..=MAX_UNSAVED {
            let noted_at = AtomicI64::new((now - MINUTE).0);
            note(&app, &hash(&n.to_string()), &noted_at, now + DAY, now).await.unwrap();
        }
        let unsaved = app.callers.uses.0.lock().len();
        assert_eq!(unsaved, MAX_UNSAVED);
    }
}
