//! Who somebody is: accounts, sessions, second factors, providers and a terminal's login.

pub mod accounts;
pub(crate) mod factors;
pub(crate) mod login;
pub(crate) mod providers;
pub mod sessions;

use std::ops::Deref;

use crate::base::error::Result;
use crate::platform::Platform;
use crate::platform::db::{Batcher, Query};
use accounts::Hasher;
use providers::Discovered;
use sessions::Callers;

/// This layer's state. It holds the [`Platform`], and stands in for it.
pub struct Identity {
    platform: Platform,
    hasher: Hasher,
    callers: Callers,
    discovered: Discovered,
    /// The inserts of new logins, and whether each went in.
    new_logins: Batcher<Query, bool>,
}

impl Identity {
    pub(crate) fn new(platform: Platform) -> Result<Self> {
        Ok(Self {
            hasher: Hasher::new()?,
            callers: Callers::new(platform.config.sessions.cached),
            discovered: Discovered::default(),
            new_logins: Batcher::default(),
            platform,
        })
    }
}

impl Deref for Identity {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
}

#[cfg(test)]
impl Identity {
    async fn for_test() -> (tempfile::TempDir, Self) {
        let (folder, platform) = Platform::for_test().await;
        (folder, Self::new(platform).unwrap())
    }
}
