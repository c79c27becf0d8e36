//! SQLite. An indexed statement takes less time than a hand-over to another thread, so it runs in
//! place; only what waits for the disk (commits) or may scan (slow reads) is handed over.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::types::ValueRef;
use rusqlite::{CachedStatement, Connection, ErrorCode};
use tokio::sync::OwnedMutexGuard;
use tokio::task::spawn_blocking;

use super::query::Priority;
use super::{Query, Row, Value};
use crate::base::error::DbError;
use crate::base::files;

const TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_READERS: usize = 16;

pub struct Sqlite {
    writer: Arc<tokio::sync::Mutex<Connection>>,
    readers: Arc<Readers>,
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, DbError> {
        let unusable = |cause: &dyn std::fmt::Display| {
            DbError::new(format!(
                "could not open {}: {cause}. Check `data_dir`, and that this user owns its files",
                path.display()
            ))
        };
        files::touch_private(path).map_err(|cause| unusable(&cause))?;
        let writer = connect_writer(path).map_err(|cause| unusable(&cause))?;
        let readers = Readers { path: path.to_owned(), idle: Mutex::default() };
        Ok(Self { writer: Arc::new(writer.into()), readers: Arc::new(readers) })
    }

    pub async fn read(&self, query: Query) -> Result<Vec<Row>, DbError> {
        if query.priority == Priority::Slow {
            let readers = Arc::clone(&self.readers);
            return spawn_blocking(move || readers.read(&query)).await?;
        }
        self.readers.read(&query)
    }

    pub async fn begin(&self) -> Result<Transaction, DbError> {
        let begin = async {
            let writer = Arc::clone(&self.writer).lock_owned().await;
            loop {
                // IMMEDIATE takes the write lock now, so that nothing later can find it taken.
                match run(&writer, "BEGIN IMMEDIATE") {
                    Err(error) if is_busy(&error) => {
                        tokio::time::sleep(Duration::from_millis(1)).await
                    }
                    begun => return Ok(begun.map(|()| Transaction(Mutex::new(writer)))?),
                }
            }
        };
        tokio::time::timeout(TIMEOUT, begin).await?
    }

    pub fn back_up(&self, target: &Path) -> Result<(), DbError> {
        let copy = |draft: &Path| {
            let copied = connect(&self.readers.path).and_then(|connection| {
                connection.execute("VACUUM INTO ?1", [draft.to_string_lossy()])
            });
            copied.map(drop).map_err(std::io::Error::other)
        };
        files::create_atomically(target, copy)
            .map_err(|cause| DbError::new(format!("could not write {}: {cause}", target.display())))
    }
}

struct Readers {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
}

impl Readers {
    fn read(&self, query: &Query) -> Result<Vec<Row>, DbError> {
        let idle = self.idle.lock().pop();
        let connection = idle.map_or_else(|| connect(&self.path), Ok)?;
        let rows = Statement::prepare(&connection, &query.text)?.rows(query)?;
        let mut idle = self.idle.lock();
        if idle.len() < IDLE_READERS {
            idle.push(connection);
        }
        Ok(rows)
    }
}

pub struct Transaction(Mutex<OwnedMutexGuard<Connection>>);

impl Transaction {
    pub fn rows(&self, query: &Query) -> Result<Vec<Row>, DbError> {
        Statement::prepare(&self.0.lock(), &query.text)?.rows(query)
    }

    /// A batch repeats a few statements many times, so each is looked up once.
    pub fn rows_of_each(&self, queries: &[Query]) -> Result<Vec<Vec<Row>>, DbError> {
        let (connection, mut results) = (self.0.lock(), Vec::with_capacity(queries.len()));
        for alike in queries.chunk_by(|one, other| one.text == other.text) {
            let Some(first) = alike.first() else { continue };
            let mut statement = Statement::prepare(&connection, &first.text)?;
            for query in alike {
                results.push(statement.rows(query)?);
            }
        }
        Ok(results)
    }

    pub fn execute(&self, query: &Query) -> Result<u64, DbError> {
        Statement::prepare(&self.0.lock(), &query.text)?.execute(query)
    }

    pub fn script(&self, script: &str) -> Result<(), DbError> {
        Ok(self.0.lock().execute_batch(script)?)
    }

    pub async fn commit(self) -> Result<(), DbError> {
        Ok(spawn_blocking(move || run(&self.0.lock(), "COMMIT")).await??)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let connection = self.0.get_mut();
        if !connection.is_autocommit()
            && let Err(error) = run(connection, "ROLLBACK")
        {
            tracing::error!(%error, "could not roll back");
        }
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(128);
    // In KiB. More rarely helps: each commit empties the readers' caches and scans the writer's,
    // and a large database is mostly read from the system's cache anyway.
    connection.execute_batch("PRAGMA cache_size = -4096")?;
    Ok(connection)
}

fn connect_writer(path: &Path) -> rusqlite::Result<Connection> {
    let writer = connect(path)?;
    // A charge changes a few bytes on each of two pages, and whole pages are what is written.
    writer.execute_batch("PRAGMA page_size = 2048")?;
    // Two processes that switch a new file to WAL together don't wait for each other.
    let switch_to_wal = || writer.execute_batch("PRAGMA journal_mode = WAL");
    for _ in 0..100 {
        match switch_to_wal() {
            Err(error) if is_busy(&error) => std::thread::sleep(Duration::from_millis(20)),
            _ => break,
        }
    }
    switch_to_wal()?;
    // FULL syncs every commit; with NORMAL a power cut could undo acknowledged ones.
    writer.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON;
         PRAGMA wal_autocheckpoint = 16000; PRAGMA journal_size_limit = 67108864;",
    )?;
    // `begin` does the waiting, without holding up a thread.
    writer.busy_timeout(Duration::ZERO)?;
    Ok(writer)
}

fn is_busy(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}

fn run(connection: &Connection, statement: &str) -> rusqlite::Result<()> {
    connection.prepare_cached(statement)?.raw_execute().map(drop)
}

struct Statement<'c> {
    inner: CachedStatement<'c>,
    /// For each of SQLite's parameters, its place among a query's.
    places: Vec<Option<usize>>,
}

impl<'c> Statement<'c> {
    fn prepare(connection: &'c Connection, text: &str) -> Result<Self, DbError> {
        let inner = connection.prepare_cached(text)?;
        // To SQLite `$2` is a name, numbered by where it first appears.
        let place =
            |index| inner.parameter_name(index)?.get(1..)?.parse::<usize>().ok()?.checked_sub(1);
        Ok(Self { places: (1..=inner.parameter_count()).map(place).collect(), inner })
    }

    fn bind(&mut self, query: &Query) -> Result<(), DbError> {
        for (index, place) in (1..).zip(&self.places) {
            match place.and_then(|place| query.params.get(place)) {
                Some(Value::Int(value)) => self.inner.raw_bind_parameter(index, value)?,
                Some(Value::Text(value)) => self.inner.raw_bind_parameter(index, value)?,
                Some(Value::Bytes(value)) => self.inner.raw_bind_parameter(index, value)?,
                None => {
                    return Err(DbError::new(format!(
                        "a parameter is missing for: {}",
                        query.text
                    )));
                }
            }
        }
        Ok(())
    }

    fn execute(&mut self, query: &Query) -> Result<u64, DbError> {
        self.bind(query)?;
        Ok(self.inner.raw_execute()? as u64)
    }

    fn rows(&mut self, query: &Query) -> Result<Vec<Row>, DbError> {
        self.bind(query)?;
        let columns = self.inner.column_count();
        let mut cursor = self.inner.raw_query();
        let mut rows = Vec::new();
        while let Some(row) = cursor.next()? {
            let mut values = Vec::with_capacity(columns);
            for column in 0..columns {
                values.push(match row.get_ref(column)? {
                    ValueRef::Integer(number) => Value::Int(Some(number)),
                    ValueRef::Text(text) => Value::Text(String::from_utf8(text.to_vec()).ok()),
                    ValueRef::Blob(bytes) => Value::Bytes(Some(bytes.to_vec())),
                    ValueRef::Null | ValueRef::Real(_) => Value::Int(None),
                });
            }
            rows.push(values.into_iter());
        }
        Ok(rows)
    }
}

impl From<rusqlite::Error> for DbError {
    fn from(error: rusqlite::Error) -> Self {
        Self::new(error.to_string())
    }
}

impl From<tokio::task::JoinError> for DbError {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::new(error.to_string())
    }
}

#[cfg(test)]
mod tests {
    /// A power cut can't be staged, so this holds the setting that survives one.
    #[test]
    fn every_commit_is_synced() {
        let folder = tempfile::tempdir().unwrap();
        let writer = super::connect_writer(&folder.path().join("db")).unwrap();
        assert_eq!(
            writer.pragma_query_value(None, "synchronous", |row| row.get::<_, i64>(0)).unwrap(),
            2
        );
    }
}
