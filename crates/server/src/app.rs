//! What one process holds: its settings, its database, and the features' caches and queues.

use std::sync::Arc;

use crate::base::clock::{Clock, Time};
use crate::base::config::Config;
use crate::base::error::Result;
use crate::base::outbound::Outbound;
use crate::credits::quota;
use crate::identity::accounts::password::Hasher;
use crate::identity::{login, providers, sessions};
use crate::platform::db::{Batcher, Cached, Db};
use crate::platform::keys::{self, Vault};
use crate::platform::limits::Throttle;

pub struct App {
    pub config: Config,
    pub(crate) db: Db,
    pub(crate) origin: String,
    clock: Arc<dyn Clock>,
    pub(crate) vault: Vault,
    pub(crate) signing_keys: Cached<keys::signing::Keyring>,
    pub(crate) service_keys: Cached<keys::service::Known>,
    pub(crate) callers: sessions::Callers,
    pub(crate) charges: Batcher<quota::ChargeRequest, Result<quota::Verdict>>,
    pub(crate) new_logins: Batcher<login::NewLogin, bool>,
    pub(crate) throttle: Throttle,
    pub(crate) hasher: Hasher,
    pub(crate) outbound: Outbound,
    pub(crate) discovered: providers::Discovered,
}

impl App {
    /// Opens the database, making it and its keys on first use.
    pub async fn open(config: Config, clock: Arc<dyn Clock>) -> Result<Arc<Self>> {
        Self::on(Db::open(&config.database()).await?, config, clock).await
    }

    /// Neither makes nor migrates a database, and gives `None` if there is none.
    pub async fn open_existing(config: Config, clock: Arc<dyn Clock>) -> Result<Option<Arc<Self>>> {
        match Db::open_existing(&config.database()).await? {
            Some(db) => Self::on(db, config, clock).await.map(Some),
            None => Ok(None),
        }
    }

    async fn on(db: Db, config: Config, clock: Arc<dyn Clock>) -> Result<Arc<Self>> {
        let vault = keys::master::unlock(&db, &config).await?;
        Ok(Arc::new(Self {
            origin: config.origin(),
            callers: sessions::Callers::new(config.sessions.cached),
            config,
            db,
            clock,
            vault,
            signing_keys: Cached::default(),
            service_keys: Cached::default(),
            charges: Batcher::default(),
            new_logins: Batcher::default(),
            throttle: Throttle::default(),
            hasher: Hasher::new()?,
            outbound: Outbound::default(),
            discovered: providers::Discovered::default(),
        }))
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }
}

#[cfg(test)]
impl App {
    /// On a fresh SQLite database, which lasts as long as the folder is kept.
    pub(crate) async fn for_test() -> (tempfile::TempDir, Arc<Self>) {
        let folder = tempfile::tempdir().unwrap();
        let config = Config { data_dir: folder.path().into(), ..Config::default() };
        (folder, Self::open(config, Arc::new(crate::base::clock::SystemClock)).await.unwrap())
    }
}
