//! Usage by account, UTC day and session.

use serde::Serialize;

use crate::app::App;
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::platform::db::{Query, record, sql};

record! {
    #[derive(Clone, Default, PartialEq, Serialize)]
    pub struct DailyUsage {
        pub day: Time,
        /// Empty where a backend named the user and no token.
        pub session_id: String,
        pub credits: i64,
    }
}

impl DailyUsage {
    /// Adds to this tally. Use on another day or session takes its place, and the old tally is
    /// given back to be filed.
    pub(super) fn add(&mut self, used: Self) -> Option<Self> {
        if (self.day, &self.session_id) == (used.day, &used.session_id) {
            self.credits = self.credits.saturating_add(used.credits);
            return None;
        }
        Some(std::mem::replace(self, used)).filter(|old| old.credits != 0)
    }

    pub(super) fn file(&self, account_id: &str) -> Query {
        sql!(
            "INSERT INTO daily_usage (account_id, day, session_id, credits)
             VALUES ($1, $2, $3, $4)
             ON CONFLICT (account_id, day, session_id)
             DO UPDATE SET credits = daily_usage.credits + $4",
            account_id,
            self.day,
            self.session_id,
            self.credits,
        )
    }
}

/// Oldest first.
pub async fn history(app: &App, account_id: &str, since: Time) -> Result<Vec<DailyUsage>> {
    let select = "SELECT day, session_id, CAST(SUM(credits) AS BIGINT) FROM (
                      SELECT day, session_id, credits FROM daily_usage
                      WHERE account_id = $1 AND day >= $2
                      UNION ALL SELECT tally_day, tally_session, tally FROM quotas
                      WHERE subject = $1 AND tally_day >= $2 AND tally <> 0
                  ) AS used GROUP BY day, session_id ORDER BY day";
    Ok(sql!(select, account_id, since.start_of_day()).all(&app.db).await?)
}

pub(crate) async fn spent_by_session(
    app: &App,
    account_id: &str,
    session_id: &str,
    since: Time,
) -> Result<i64> {
    let days = history(app, account_id, since).await?;
    Ok(days
        .iter()
        .filter(|used| used.session_id == session_id)
        .fold(0, |sum, used| sum.saturating_add(used.credits)))
}
