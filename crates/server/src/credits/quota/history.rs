//! Usage by account, UTC day and session.

use crate::base::clock::Time;
use crate::base::error::Result;
use crate::credits::Credits;
use crate::credits::ledger::DailyUsage;
use crate::platform::db::sql;

/// Oldest first.
pub async fn history(credits: &Credits, account_id: &str, since: Time) -> Result<Vec<DailyUsage>> {
    let select = "SELECT day, session_id, CAST(SUM(credits) AS BIGINT) FROM (
                      SELECT day, session_id, credits FROM daily_usage
                      WHERE account_id = $1 AND day >= $2
                      UNION ALL SELECT tally_day, tally_session, tally FROM quotas
                      WHERE subject = $1 AND tally_day >= $2 AND tally <> 0
                  ) AS used GROUP BY day, session_id ORDER BY day";
    Ok(sql!(select, account_id, since.start_of_day()).all(&credits.db).await?)
}

pub(crate) async fn spent_by_session(
    credits: &Credits,
    account_id: &str,
    session_id: &str,
    since: Time,
) -> Result<i64> {
    let days = history(credits, account_id, since).await?;
    Ok(days
        .iter()
        .filter(|used| used.session_id == session_id)
        .fold(0, |sum, used| sum.saturating_add(used.credits)))
}
