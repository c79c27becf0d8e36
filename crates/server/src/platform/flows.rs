//! A browser's unfinished business, kept on the server for ten minutes. Its id travels in URLs and
//! forms, and finds nothing in any other browser.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::context::BrowserContext;
use crate::base::error::{Refusal, Result};
use crate::base::random;
use crate::platform::Platform;
use crate::platform::db::{Query, Source, Tx, sql};

pub const LIFETIME: Duration = Duration::from_mins(10);

pub trait Flow: Serialize + DeserializeOwned {
    const KIND: &'static str;
}

fn key<F: Flow>(platform: &Platform, ctx: &BrowserContext, id: &str) -> [u8; 32] {
    platform.vault.digest(F::KIND, &[ctx.browser_id.expose().as_bytes(), id.as_bytes()])
}

/// Commits `tx` with the flow, and gives the flow's id.
pub async fn commit<F: Flow>(
    platform: &Platform,
    tx: Tx<'_>,
    ctx: &BrowserContext,
    flow: F,
) -> Result<String> {
    let id = random::token("")?.expose().to_owned();
    let insert = sql!(
        "INSERT INTO flows (key_hash, sealed, expires_at) VALUES ($1, $2, $3)",
        key::<F>(platform, ctx, &id),
        platform.vault.seal(F::KIND, &flow)?,
        ctx.request.now + LIFETIME,
    );
    insert.run(&tx).await?;
    tx.commit().await?;
    Ok(id)
}

pub async fn start<F: Flow>(platform: &Platform, ctx: &BrowserContext, flow: F) -> Result<String> {
    commit(platform, platform.db.begin().await?, ctx, flow).await
}

pub async fn read<F: Flow>(platform: &Platform, ctx: &BrowserContext, id: &str) -> Result<F> {
    let select = "SELECT sealed FROM flows WHERE key_hash = $1 AND expires_at > $2";
    open(platform, &platform.db, sql!(select, key::<F>(platform, ctx, id), ctx.request.now)).await
}

/// Reads a flow and ends it, so that only one request gets it.
pub async fn take<F: Flow>(
    platform: &Platform,
    tx: &Tx<'_>,
    ctx: &BrowserContext,
    id: &str,
) -> Result<F> {
    let delete = "DELETE FROM flows WHERE key_hash = $1 AND expires_at > $2 RETURNING sealed";
    open(platform, tx, sql!(delete, key::<F>(platform, ctx, id), ctx.request.now)).await
}

pub async fn take_alone<F: Flow>(platform: &Platform, ctx: &BrowserContext, id: &str) -> Result<F> {
    let tx = platform.db.begin().await?;
    let flow = take(platform, &tx, ctx, id).await?;
    tx.commit().await?;
    Ok(flow)
}

/// Counts a try at a flow, and gives how many there have been.
pub async fn count_try<F: Flow>(
    platform: &Platform,
    tx: &Tx<'_>,
    ctx: &BrowserContext,
    id: &str,
) -> Result<i64> {
    let count = sql!(
        "UPDATE flows SET tries = tries + 1 WHERE key_hash = $1 RETURNING tries",
        key::<F>(platform, ctx, id)
    );
    Ok(count.optional(tx).await?.ok_or(Refusal::Stale)?)
}

async fn open<F: Flow>(platform: &Platform, source: &impl Source, query: Query) -> Result<F> {
    let sealed: Vec<u8> = query.optional(source).await?.ok_or(Refusal::Stale)?;
    platform.vault.open(F::KIND, &sealed)
}
