//! Caps on how many of something are open, in all and for each network.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::error::{Refusal, Result};

pub struct Slots {
    max: usize,
    max_per_network: usize,
    taken: Arc<Mutex<Taken>>,
}

#[derive(Default)]
struct Taken {
    all: usize,
    by_network: HashMap<IpAddr, usize>,
}

/// Free again when dropped.
pub struct Slot {
    taken: Arc<Mutex<Taken>>,
    network: Option<IpAddr>,
}

impl Slots {
    pub fn new(max: usize, max_per_network: usize) -> Self {
        Self { max, max_per_network, taken: Arc::default() }
    }

    /// Without a network, only the total counts.
    pub fn take(&self, network: Option<IpAddr>) -> Result<Slot> {
        let mut taken = self.taken.lock();
        let own = network.and_then(|network| taken.by_network.get(&network).copied()).unwrap_or(0);
        if taken.all >= self.max || own >= self.max_per_network {
            return Err(Refusal::RateLimited(Duration::from_secs(5)).into());
        }
        taken.all += 1;
        taken.by_network.extend(network.map(|network| (network, own + 1)));
        Ok(Slot { taken: Arc::clone(&self.taken), network })
    }

    pub fn in_use(&self) -> usize {
        self.taken.lock().all
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut taken = self.taken.lock();
        taken.all -= 1;
        if let Some(network) = self.network
            && let Some(own @ 2..) = taken.by_network.remove(&network)
        {
            taken.by_network.insert(network, own - 1);
        }
    }
}
