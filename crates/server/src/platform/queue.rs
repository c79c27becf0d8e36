//! Durable queues. A job commits with the change that calls for it, and is tried until it
//! succeeds or expires. A crash can make it run twice.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use crate::app::App;
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::random;
use crate::platform::db::{Topic, Tx, sql};

/// How long a job belongs to the node that took it.
const TAKEN_FOR: Duration = Duration::from_secs(90);
const MAX_BACKOFF: Duration = Duration::from_mins(10);
const CONCURRENCY: i64 = 4;

pub trait Job: Serialize + DeserializeOwned {
    const QUEUE: &'static str;

    /// How long after it is due the job is still worth doing.
    fn lifetime(&self) -> Duration;

    /// Jobs with the same name are queued once.
    fn name(&self, _due: Time) -> Option<String> {
        None
    }

    fn run(self, app: &App) -> impl Future<Output = Result<()>> + Send;
}

pub async fn push<J: Job>(app: &App, tx: &Tx<'_>, job: J, due: Time) -> Result<()> {
    let insert = sql!(
        "INSERT INTO jobs (id, queue, sealed, due_at, expires_at)
         VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
        job.name(due).map_or_else(|| random::id("job", due), Ok)?,
        J::QUEUE,
        app.vault.seal(J::QUEUE, &job)?,
        due,
        due + job.lifetime(),
    );
    insert.run(tx).await?;
    tx.announce(Topic::JOBS);
    Ok(())
}

/// Works one queue until `stopping`, and then finishes the jobs in hand.
pub async fn work<J: Job>(app: Arc<App>, stopping: CancellationToken) {
    let app = &*app;
    let mut pushed = app.db.feed.watch(Topic::JOBS);
    while !stopping.is_cancelled() {
        let due = sql!(
            "SELECT id FROM jobs WHERE queue = $1 AND due_at <= $2 AND expires_at > $2
             ORDER BY due_at LIMIT $3",
            J::QUEUE,
            app.now(),
            CONCURRENCY,
        );
        // An outage of the database is logged by the feed.
        let due: Vec<String> = due.all(&app.db).await.unwrap_or_default();
        let results = join_all(due.into_iter().map(|id| attempt::<J>(app, id))).await;
        if results.is_empty() || results.iter().any(Result::is_err) {
            stopping
                .run_until_cancelled(tokio::time::timeout(Duration::from_secs(1), pushed.changed()))
                .await;
        }
    }
}

async fn attempt<J: Job>(app: &App, id: String) -> Result<()> {
    let (tx, now) = (app.db.begin().await?, app.now());
    let take = sql!(
        "UPDATE jobs SET due_at = $3, attempts = attempts + 1
         WHERE id = $1 AND due_at <= $2 RETURNING sealed, attempts",
        id,
        now,
        now + TAKEN_FOR,
    );
    let Some((sealed, attempts)) = take.optional::<(Vec<u8>, i64)>(&tx).await? else {
        return Ok(());
    };
    tx.commit().await?;

    let job: J = app.vault.open(J::QUEUE, &sealed)?;
    let settle = match job.run(app).await {
        Ok(()) => sql!("DELETE FROM jobs WHERE id = $1", id),
        Err(error) => {
            tracing::warn!(
                queue = J::QUEUE,
                attempts,
                %error,
                "a job failed and will be tried again"
            );
            let pause = Duration::from_secs(1 << attempts.clamp(0, 16)).min(MAX_BACKOFF);
            let jitter = pause * u32::from(u8::from_be_bytes(random::bytes()?)) / 512;
            sql!("UPDATE jobs SET due_at = $2 WHERE id = $1", id, app.now() + (pause - jitter))
        }
    };
    app.db.write(settle).await?;
    Ok(())
}

/// For each queue, how many jobs are past their first try and not done.
pub async fn retrying(app: &App) -> Result<Vec<(String, i64)>> {
    Ok(sql!("SELECT queue, COUNT(*) FROM jobs WHERE attempts > 1 GROUP BY queue")
        .slow()
        .all(&app.db)
        .await?)
}
