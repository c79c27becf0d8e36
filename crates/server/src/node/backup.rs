//! Copies of the database: a backup, and the move from SQLite to PostgreSQL.

use std::fs::{File, TryLockError};
use std::path::Path;

use doorbell_protocol::Secret;

use crate::base::config::Location;
use crate::base::context::RequestContext;
use crate::base::error::{Error, Result};
use crate::platform::Platform;
use crate::platform::audit::{self, Action};
use crate::platform::db::Db;

/// Safe while the server runs. It never replaces a file.
pub async fn to_file(platform: &Platform, ctx: &RequestContext, file: &Path) -> Result<()> {
    if file.exists() {
        return Err(Error::conflict(format!(
            "{} exists already. Name a new file.",
            file.display()
        )));
    }
    platform.db.back_up(file).await?;
    audit::record_alone(platform, ctx, None, Action::DatabaseCopied, "backup").await
}

/// A running server holds this for as long as it uses SQLite, so that a move can tell.
/// It is `None` where a folder can't be locked, as on Windows.
pub(crate) fn mark_in_use(platform: &Platform) -> Option<File> {
    let folder = File::open(&platform.config.data_dir)
        .ok()
        .filter(|_| platform.config.database_url.is_none())?;
    folder.try_lock_shared().ok().map(|()| folder)
}

fn is_in_use(platform: &Platform) -> bool {
    File::open(&platform.config.data_dir)
        .is_ok_and(|folder| matches!(folder.try_lock(), Err(TryLockError::WouldBlock)))
}

/// Gives the number of rows copied.
pub async fn to_postgres(platform: &Platform, ctx: &RequestContext, url: Secret) -> Result<u64> {
    if platform.config.database_url.is_some() {
        return Err(Error::invalid(
            "`database_url` is set already. Run this with the settings that use SQLite.",
        ));
    }
    if is_in_use(platform) {
        return Err(Error::conflict(
            "A server is using this database. Stop it first, or what it writes will stay behind.",
        ));
    }
    let target = Db::open(&Location::Postgres { url, connections: 1, prepares: false }).await;
    let target = target
        .map_err(|error| Error::Fault(error.to_string().replace("`database_url`", "the URL")))?;
    let rows = platform.db.copy_to(&target).await?;
    // In both: each holds a trail that somebody may read.
    for db in [&platform.db, &target] {
        let tx = db.begin().await?;
        audit::record(&tx, ctx, None, Action::DatabaseCopied, "to PostgreSQL").await?;
        tx.commit().await?;
    }
    Ok(rows)
}
