//! Storage. SQLite or PostgreSQL is chosen once, at start, and their differences stay in here.

mod batch;
mod copy;
mod feed;
mod migrations;
mod postgres;
mod query;
mod sqlite;

use std::path::{Path, PathBuf};

use parking_lot::Mutex;

pub(crate) use batch::Batcher;
pub(crate) use feed::{Cached, Feed, Stamp, Topic, Watch};
pub(crate) use query::{FromRow, Param, Query, Row, Value, record, sql};

#[derive(Debug, Clone, thiserror::Error)]
#[error("database: {0}")]
pub struct DbError(String);

impl DbError {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

/// Where the data is.
pub enum Location {
    Sqlite(PathBuf),
    Postgres { url: doorbell_protocol::Secret, connections: usize, prepares: bool },
}

pub struct Db {
    backend: Backend,
    pub(crate) feed: Feed,
}

enum Backend {
    Sqlite(sqlite::Sqlite),
    Postgres(Box<postgres::Postgres>),
}

impl Db {
    /// Connects, and brings the schema up to date.
    pub async fn open(location: &Location) -> Result<Self, DbError> {
        let db = Self::connect(location)?;
        migrations::run(&db).await?;
        Ok(db)
    }

    /// Connects and changes nothing. Gives `None` where no doorbell has set up a database.
    pub async fn open_existing(location: &Location) -> Result<Option<Self>, DbError> {
        if matches!(location, Location::Sqlite(path) if !path.exists()) {
            return Ok(None);
        }
        let db = Self::connect(location)?;
        Ok(migrations::check(&db).await?.then_some(db))
    }

    fn connect(location: &Location) -> Result<Self, DbError> {
        let backend = match location {
            Location::Sqlite(path) => Backend::Sqlite(sqlite::Sqlite::open(path)?),
            Location::Postgres { url, connections, prepares } => Backend::Postgres(Box::new(
                postgres::Postgres::new(url.expose(), *connections, *prepares)?,
            )),
        };
        Ok(Self { backend, feed: Feed::default() })
    }

    /// Begins a transaction, which rolls back unless committed. While holding it, read through it
    /// and begin no other: there may be no second connection to be had.
    pub(crate) async fn begin(&self) -> Result<Tx<'_>, DbError> {
        let backend = match &self.backend {
            Backend::Sqlite(sqlite) => TxBackend::Sqlite(sqlite.begin().await?),
            Backend::Postgres(postgres) => {
                TxBackend::Postgres(Box::new(Box::pin(postgres.begin()).await?))
            }
        };
        Ok(Tx { backend, feed: &self.feed, announced: Mutex::default() })
    }

    /// Runs one statement in a transaction of its own.
    pub(crate) async fn write(&self, query: Query) -> Result<u64, DbError> {
        let tx = self.begin().await?;
        let changed = query.run(&tx).await?;
        tx.commit().await?;
        Ok(changed)
    }

    /// Writes a consistent copy of a live SQLite database.
    pub async fn back_up(&self, target: &Path) -> Result<(), DbError> {
        match &self.backend {
            Backend::Sqlite(sqlite) => sqlite.back_up(target),
            Backend::Postgres(_) => {
                Err(DbError::new("this is PostgreSQL: back it up with pg_dump"))
            }
        }
    }
}

pub(crate) struct Tx<'a> {
    backend: TxBackend,
    feed: &'a Feed,
    announced: Mutex<Vec<Topic>>,
}

enum TxBackend {
    Sqlite(sqlite::Transaction),
    Postgres(Box<postgres::Transaction>),
}

impl Tx<'_> {
    /// Tells every node, if and when this commits, that something under `topic` changed.
    pub fn announce(&self, topic: Topic) {
        self.announced.lock().push(topic);
    }

    /// Returns once the changes are on disk and this process has dropped what they outdate.
    pub async fn commit(self) -> Result<(), DbError> {
        let topics = std::mem::take(&mut *self.announced.lock());
        feed::publish(&self, &topics).await?;
        match self.backend {
            TxBackend::Sqlite(tx) => tx.commit().await?,
            TxBackend::Postgres(tx) => {
                Box::pin(tx.commit(topics.iter().any(Topic::is_urgent))).await?
            }
        }
        self.feed.apply(topics);
        Ok(())
    }

    /// Runs statements in order. PostgreSQL is sent them all before the first answer is awaited.
    pub async fn run_all(&self, queries: Vec<Query>) -> Result<(), DbError> {
        self.rows_of_each(queries).await.map(drop)
    }

    /// As [`Self::run_all`], giving each statement's first row.
    pub async fn first_of_each<T: FromRow>(
        &self,
        queries: Vec<Query>,
    ) -> Result<Vec<Option<T>>, DbError> {
        let mut results = self.rows_of_each(queries).await?;
        results.iter_mut().map(|rows| rows.first_mut().map(T::read).transpose()).collect()
    }

    async fn rows_of_each(&self, queries: Vec<Query>) -> Result<Vec<Vec<Row>>, DbError> {
        match &self.backend {
            TxBackend::Sqlite(tx) => queries.iter().map(|query| tx.rows(query)).collect(),
            TxBackend::Postgres(tx) => Box::pin(tx.pipeline(&queries)).await,
        }
    }

    async fn execute(&self, query: Query) -> Result<u64, DbError> {
        match &self.backend {
            TxBackend::Sqlite(tx) => tx.execute(&query),
            TxBackend::Postgres(tx) => Box::pin(tx.execute(&query)).await,
        }
    }

    async fn script(&self, script: &str) -> Result<(), DbError> {
        match &self.backend {
            TxBackend::Sqlite(tx) => tx.script(&script.replace("/* clustered */", "WITHOUT ROWID")),
            TxBackend::Postgres(tx) => Box::pin(tx.script(script)).await,
        }
    }
}

/// Something to read from: the database, or a transaction on it.
pub(crate) trait Source: Sync {
    fn rows(&self, query: Query) -> impl Future<Output = Result<Vec<Row>, DbError>> + Send;
}

impl Source for Db {
    async fn rows(&self, query: Query) -> Result<Vec<Row>, DbError> {
        match &self.backend {
            Backend::Sqlite(sqlite) => sqlite.read(query).await,
            Backend::Postgres(postgres) => Box::pin(postgres.read(&query)).await,
        }
    }
}

impl Source for Tx<'_> {
    async fn rows(&self, query: Query) -> Result<Vec<Row>, DbError> {
        match &self.backend {
            TxBackend::Sqlite(tx) => tx.rows(&query),
            TxBackend::Postgres(tx) => Box::pin(tx.rows(&query)).await,
        }
    }
}
