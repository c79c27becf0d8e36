//! The state of one process, put together layer by layer.

use std::ops::Deref;
use std::sync::Arc;

use crate::base::clock::Clock;
use crate::base::config::Config;
use crate::base::error::Result;
use crate::credits::Credits;
use crate::identity::Identity;
use crate::platform::Platform;
use crate::platform::db::Db;
use crate::platform::keys::master;

/// The state of every layer, for workflows and what is above them. It stands in for each: a
/// function that asks for a `&Platform` can be given an `&App`, and sees the platform alone.
pub struct App {
    credits: Credits,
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
        let vault = master::unlock(&db, &config).await?;
        let platform = Platform::new(config, clock, db, vault);
        Ok(Arc::new(Self { credits: Credits::new(Identity::new(platform)?) }))
    }
}

impl Deref for App {
    type Target = Credits;

    fn deref(&self) -> &Credits {
        &self.credits
    }
}
