//! PostgreSQL, for several nodes.

use std::time::Duration;

use deadpool_postgres::{Manager, Object, Pool, PoolError, Runtime};
use futures_util::future::try_join_all;
use tokio::time::timeout;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::query::Priority;
use super::{Query, Row, Value};
use crate::base::error::{DbError, with_causes};
use crate::base::net::is_loopback_host;
use crate::base::tls;

/// A connection that died without a word must become an error, and soon.
const TIMEOUT: Duration = Duration::from_secs(5);
const SLOW_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Postgres {
    pool: Pool,
    /// The feed's own, so that a busy pool doesn't look like an outage.
    feed_pool: Pool,
    config: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    /// Faster, but behind a pooler such as PgBouncer a named statement could be another node's.
    prepares: bool,
}

impl Postgres {
    pub fn new(url: &str, connections: usize, prepares: bool) -> Result<Self, DbError> {
        if url.contains("sslrootcert=") {
            return Err(DbError::new(
                "`database_url` takes no `sslrootcert`. Name that file in SSL_CERT_FILE instead",
            ));
        }
        // Certificates are always verified in full, which the driver spells `require`.
        let url = url
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let mut config: tokio_postgres::Config = url.parse().map_err(|cause| {
            DbError::new(format!("`database_url` is not usable: {}", with_causes(&cause)))
        })?;
        // The driver's default would let anybody on the way turn TLS off.
        if !url.contains("sslmode=") {
            config.ssl_mode(if is_local(&config) { SslMode::Disable } else { SslMode::Require });
        }
        config.application_name("doorbell").connect_timeout(TIMEOUT).keepalives_idle(TIMEOUT * 3);
        let tls = MakeRustlsConnect::new(
            tls::client_config().map_err(|cause| DbError::new(cause.to_string()))?,
        );
        let pool = |size| {
            let builder = Pool::builder(Manager::new(config.clone(), tls.clone()))
                .max_size(size)
                .runtime(Runtime::Tokio1);
            builder.build().map_err(|cause| DbError::new(cause.to_string()))
        };
        Ok(Self { pool: pool(connections)?, feed_pool: pool(1)?, config, tls, prepares })
    }

    pub async fn read(&self, query: &Query) -> Result<Vec<Row>, DbError> {
        let mut connection = self
            .borrow(if query.priority == Priority::Urgent { &self.feed_pool } else { &self.pool })
            .await?;
        let rows = connection.rows(query).await?;
        connection.release();
        Ok(rows)
    }

    pub async fn begin(&self) -> Result<Transaction, DbError> {
        let tx = self.borrow(&self.pool).await?;
        // The timeout frees the locks of a node that froze or was cut off.
        // A commit must reach the disk, whatever the cluster's default.
        let begin = "BEGIN ISOLATION LEVEL READ COMMITTED;
                     SET LOCAL idle_in_transaction_session_timeout = '15s';
                     SELECT set_config('synchronous_commit', 'on', true)
                     WHERE current_setting('synchronous_commit') = 'off'";
        timeout(TIMEOUT, tx.client()?.batch_execute(begin)).await??;
        Ok(tx)
    }

    async fn borrow(&self, pool: &Pool) -> Result<Transaction, DbError> {
        let client = timeout(TIMEOUT, pool.get()).await?.map_err(|cause| {
            let cause = match cause {
                PoolError::Backend(cause) => with_causes(&cause),
                other => with_causes(&other),
            };
            DbError::new(format!(
                "could not connect: {cause}. Check `database_url` and its `sslmode`"
            ))
        })?;
        Ok(Transaction { client: Some(client), prepares: self.prepares })
    }

    /// Calls `heard` whenever another node commits something urgent, until the connection breaks.
    pub async fn listen(&self, heard: impl Fn()) -> Result<(), DbError> {
        let (client, mut connection) =
            timeout(TIMEOUT, self.config.connect(self.tls.clone())).await??;
        let messages = async {
            while let Some(message) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {
                if let AsyncMessage::Notification(_) = message? {
                    heard();
                }
            }
            Ok(())
        };
        tokio::try_join!(client.batch_execute("LISTEN doorbell"), messages)?;
        Ok(())
    }
}

fn is_local(config: &tokio_postgres::Config) -> bool {
    let is_remote = |host: &Host| matches!(host, Host::Tcp(name) if !is_loopback_host(name));
    !config.get_hosts().iter().any(is_remote)
        && config.get_hostaddrs().iter().all(|address| address.is_loopback())
}

/// A connection on loan. Dropped early, it goes back to the pool only if it answers a rollback.
pub struct Transaction {
    client: Option<Object>,
    prepares: bool,
}

impl Transaction {
    pub async fn rows(&self, query: &Query) -> Result<Vec<Row>, DbError> {
        let limit = if query.priority == Priority::Slow { SLOW_TIMEOUT } else { TIMEOUT };
        timeout(limit, async { self.fetch(query, self.prepare(query).await?).await }).await?
    }

    pub async fn pipeline(&self, queries: &[Query]) -> Result<Vec<Vec<Row>>, DbError> {
        let run = async {
            // All are prepared first, so that each is sent when first polled, and so in order.
            let mut fetches = Vec::with_capacity(queries.len());
            for query in queries {
                fetches.push(self.fetch(query, self.prepare(query).await?));
            }
            try_join_all(fetches).await
        };
        timeout(TIMEOUT, run).await?
    }

    pub async fn execute(&self, query: &Query) -> Result<u64, DbError> {
        Ok(timeout(TIMEOUT, self.client()?.execute_typed(&text(query), &params(query))).await??)
    }

    /// Takes as long as it takes: this is for migrations.
    pub async fn script(&self, script: &str) -> Result<(), DbError> {
        Ok(self.client()?.batch_execute(script).await?)
    }

    /// Notifying commits run one at a time across the cluster, so only urgent changes do it.
    pub async fn commit(mut self, notify: bool) -> Result<(), DbError> {
        let commit = if notify { "NOTIFY doorbell; COMMIT" } else { "COMMIT" };
        timeout(TIMEOUT, self.client()?.batch_execute(commit)).await??;
        self.release();
        Ok(())
    }

    fn release(&mut self) {
        self.client = None;
    }

    fn client(&self) -> Result<&Object, DbError> {
        self.client.as_ref().ok_or_else(|| DbError::new("the connection was released"))
    }

    async fn prepare(&self, query: &Query) -> Result<Option<Statement>, DbError> {
        if !self.prepares {
            return Ok(None);
        }
        let types: Vec<_> = query.params.iter().map(|value| typed(value).1).collect();
        Ok(Some(self.client()?.prepare_typed_cached(&text(query), &types).await?))
    }

    async fn fetch(&self, query: &Query, prepared: Option<Statement>) -> Result<Vec<Row>, DbError> {
        let rows = match prepared {
            Some(statement) => {
                let untyped: Vec<_> = query.params.iter().map(|value| typed(value).0).collect();
                self.client()?.query(&statement, &untyped).await?
            }
            None => self.client()?.query_typed(&text(query), &params(query)).await?,
        };
        rows.iter().map(values).collect()
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let Some(client) = self.client.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return drop(Object::take(client));
        };
        runtime.spawn(async move {
            if !matches!(
                timeout(Duration::from_secs(1), client.batch_execute("ROLLBACK")).await,
                Ok(Ok(()))
            ) {
                drop(Object::take(client));
            }
        });
    }
}

fn typed(value: &Value) -> (&(dyn ToSql + Sync), Type) {
    match value {
        Value::Int(number) => (number, Type::INT8),
        Value::Text(text) => (text, Type::TEXT),
        Value::Bytes(bytes) => (bytes, Type::BYTEA),
    }
}

fn params(query: &Query) -> Vec<(&(dyn ToSql + Sync), Type)> {
    query.params.iter().map(typed).collect()
}

fn text(query: &Query) -> String {
    let lock = if query.locking { " FOR NO KEY UPDATE" } else { "" };
    query.text.replace("/* skip locked */", "FOR UPDATE SKIP LOCKED") + lock
}

fn values(row: &tokio_postgres::Row) -> Result<Row, DbError> {
    let mut values = Vec::with_capacity(row.len());
    for (index, column) in row.columns().iter().enumerate() {
        values.push(match *column.type_() {
            Type::INT8 => Value::Int(row.try_get(index)?),
            Type::INT4 => Value::Int(row.try_get::<_, Option<i32>>(index)?.map(i64::from)),
            Type::BOOL => Value::Int(row.try_get::<_, Option<bool>>(index)?.map(i64::from)),
            Type::BYTEA => Value::Bytes(row.try_get(index)?),
            _ => Value::Text(row.try_get(index)?),
        });
    }
    Ok(values.into_iter())
}

impl From<tokio_postgres::Error> for DbError {
    fn from(error: tokio_postgres::Error) -> Self {
        // The message alone: the detail quotes the row.
        Self::new(match error.as_db_error() {
            Some(error) if *error.code() == SqlState::INSUFFICIENT_PRIVILEGE => {
                format!("{}. Make doorbell's role the owner of the database", error.message())
            }
            Some(error) => error.message().to_owned(),
            None => with_causes(&error),
        })
    }
}

impl From<tokio::time::error::Elapsed> for DbError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::new("no answer in time")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_off_this_machine_needs_tls_unless_told_otherwise() {
        let mode = |url| Postgres::new(url, 1, false).unwrap().config.get_ssl_mode();
        assert_eq!(
            ["postgres://db.invalid/a", "postgres:///a?hostaddr=192.0.2.1"].map(mode),
            [SslMode::Require; 2]
        );
        assert_eq!(
            ["postgres://localhost/a", "postgres://db.invalid/a?sslmode=disable"].map(mode),
            [SslMode::Disable; 2]
        );
    }

    #[test]
    fn each_mode_that_verifies_needs_tls() {
        for mode in ["verify-ca", "verify-full"] {
            let url = format!("postgres://localhost/a?sslmode={mode}");
            assert_eq!(
                Postgres::new(&url, 1, false).unwrap().config.get_ssl_mode(),
                SslMode::Require
            );
        }
    }
}
