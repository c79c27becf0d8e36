//! The holder of a token, as a node keeps it between requests.

use std::any::Any;
use std::collections::HashMap;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, OnceLock};

use doorbell_protocol::api::User;
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use crate::base::clock::Time;
use crate::platform::Platform;
use crate::platform::db::{Stamp, Topic, Validity};

pub struct Callers {
    pub(super) by_token: Cache<[u8; 32], Arc<Caller>>,
    /// When sessions were last used, by their hashes, until that is saved.
    pub(super) unsaved_uses: Mutex<HashMap<[u8; 32], Time>>,
}

impl Callers {
    pub fn new(capacity: usize) -> Self {
        Self { by_token: Cache::new(capacity), unsaved_uses: Mutex::default() }
    }
}

/// The holder of a live token.
pub struct Caller {
    pub user: User,
    pub session_id: String,
    pub client_id: Option<String>,
    pub credential: Credential,
    pub issued_at: Time,
    /// When the token runs out, unless use has moved that since.
    pub expires_at: Time,
    /// For the API to keep its description of this caller in.
    pub json: OnceLock<Box<[u8]>>,
    pub last_check: Mutex<Option<LastCheck>>,
    pub(super) attachment: OnceLock<Box<dyn Any + Send + Sync>>,
    pub(super) session_hash: [u8; 32],
    pub(super) session_expires_at: Time,
    pub(super) last_used_at: AtomicI64,
    pub(super) topics: [Topic; 2],
    pub(super) stamp: Stamp,
}

/// The API's response to a check that was allowed and changed nothing, kept to be sent again.
pub struct LastCheck {
    pub feature: Option<String>,
    pub body: Box<[u8]>,
    pub validity: Validity,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Credential {
    SessionToken,
    ApiToken,
    Jwt,
}

pub type AccountWatch<'a> = crate::platform::db::Watch<'a>;

impl Caller {
    /// Room for a layer above to keep one value with the cached token, which saves a check its
    /// second look-up. It gives `None` if a value of another type is there.
    pub fn attachment<T: Default + Send + Sync + 'static>(&self) -> Option<&T> {
        self.attachment.get_or_init(|| Box::<T>::default()).downcast_ref()
    }

    /// Wakes when the account's plan changes or one of its sessions ends.
    pub fn watch_account<'a>(&self, platform: &'a Platform) -> AccountWatch<'a> {
        platform.db.feed.watch(Topic::account(&self.user.id))
    }
}
