//! The change feed: it outdates caches and wakes waiting sockets, in this process and the others.
//! A change is a row of topics that commits with the change itself.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::base::clock::Time;

/// A node that has heard nothing for this long trusts no cache.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
/// Nodes exchange slot numbers, so this and the hash are part of the stored format.
const SLOTS_PER_KIND: u32 = 1 << 15;

/// What a change is about. Things share a topic now and then, which costs a needless re-read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Topic(u32);

impl Topic {
    /// Signing keys and service keys.
    pub const KEYS: Self = Self(3 * SLOTS_PER_KIND);
    pub const JOBS: Self = Self(3 * SLOTS_PER_KIND + 1);

    /// What a subject has spent.
    pub fn usage(subject: &str) -> Self {
        Self::of(0, subject.as_bytes())
    }

    /// An account, its plan and its sessions.
    pub fn account(id: &str) -> Self {
        Self::of(1, id.as_bytes())
    }

    pub fn login(id: i64) -> Self {
        Self::of(2, &id.to_be_bytes())
    }

    fn of(kind: u32, key: &[u8]) -> Self {
        let fnv = key.iter().fold(0x811c_9dc5_u32, |hash, &byte| {
            (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
        });
        Self(kind * SLOTS_PER_KIND + (fnv ^ fnv >> 15) % SLOTS_PER_KIND)
    }

    pub(super) fn encode(topics: &[Self]) -> Vec<u8> {
        topics.iter().flat_map(|topic| topic.0.to_be_bytes()).collect()
    }

    pub(super) fn decode(row: &[u8]) -> impl Iterator<Item = Self> {
        row.as_chunks().0.iter().map(|&topic| Self(u32::from_be_bytes(topic)))
    }

    /// Usage can wait for the next poll.
    pub(super) fn is_urgent(&self) -> bool {
        self.0 >= SLOTS_PER_KIND
    }
}

/// A point in the order of changes. Take it before a read, and keep it with what was read.
#[derive(Debug, Clone, Copy)]
pub struct Stamp(u64);

/// How long something that was read may be used: until a topic changes, or its time is up.
#[derive(Clone, Copy)]
pub struct Validity {
    pub stamp: Stamp,
    pub topics: [Topic; 2],
    pub until: Time,
}

impl Validity {
    pub fn holds(&self, feed: &Feed, now: Time) -> bool {
        now < self.until && feed.is_current(&self.topics, self.stamp)
    }
}

pub struct Feed {
    ticks: AtomicU64,
    /// For each topic, the tick of its last change.
    changed_at: Box<[AtomicU64]>,
    /// The tick at which everything was last outdated.
    reset_at: AtomicU64,
    started: Instant,
    /// In milliseconds after `started`.
    trusted_until: AtomicU64,
    watchers: Mutex<HashMap<Topic, watch::Sender<()>>>,
}

impl Default for Feed {
    fn default() -> Self {
        Self {
            ticks: AtomicU64::new(0),
            changed_at: (0..=Topic::JOBS.0).map(|_| AtomicU64::new(0)).collect(),
            started: Instant::now(),
            reset_at: AtomicU64::new(0),
            trusted_until: AtomicU64::new(0),
            watchers: Mutex::default(),
        }
    }
}

impl Feed {
    pub fn stamp(&self) -> Stamp {
        Stamp(self.ticks.load(SeqCst))
    }

    /// Whether this node has heard of every change that is more than a second old.
    pub fn is_connected(&self) -> bool {
        (self.started.elapsed().as_millis() as u64) < self.trusted_until.load(SeqCst)
    }

    /// Whether what was read at `stamp` may still be used.
    pub fn is_current(&self, topics: &[Topic], stamp: Stamp) -> bool {
        let unchanged = |topic: &Topic| {
            self.changed_at.get(topic.0 as usize).is_some_and(|at| at.load(SeqCst) <= stamp.0)
        };
        self.reset_at.load(SeqCst) <= stamp.0 && topics.iter().all(unchanged) && self.is_connected()
    }

    /// Start watching before reading, so that no change falls between the two.
    pub fn watch(&self, topic: Topic) -> Watch<'_> {
        let changes = self.watchers.lock().entry(topic).or_default().subscribe();
        Watch { feed: self, topic, changes: Some(changes) }
    }

    pub(super) fn caught_up_to(&self, moment: Instant) {
        let until = moment.duration_since(self.started) + TRUSTED_FOR;
        self.trusted_until.store(until.as_millis() as u64, SeqCst);
    }

    pub(super) fn outdate_everything(&self) {
        self.reset_at.fetch_max(self.ticks.fetch_add(1, SeqCst) + 1, SeqCst);
        self.watchers.lock().values().for_each(|watchers| watchers.send_replace(()));
    }

    pub(super) fn apply(&self, topics: impl IntoIterator<Item = Topic>) {
        let tick = self.ticks.fetch_add(1, SeqCst) + 1;
        let watchers = self.watchers.lock();
        for topic in topics {
            if let Some(changed_at) = self.changed_at.get(topic.0 as usize) {
                changed_at.fetch_max(tick, SeqCst);
            }
            if let Some(watchers) = watchers.get(&topic) {
                watchers.send_replace(());
            }
        }
    }
}

pub struct Watch<'a> {
    feed: &'a Feed,
    topic: Topic,
    changes: Option<watch::Receiver<()>>,
}

impl Watch<'_> {
    pub async fn changed(&mut self) {
        if let Some(changes) = &mut self.changes {
            // The sender outlives every receiver.
            let _ = changes.changed().await;
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let mut watchers = self.feed.watchers.lock();
        self.changes = None;
        if watchers.get(&self.topic).is_some_and(watch::Sender::is_closed) {
            watchers.remove(&self.topic);
        }
    }
}

/// One value, kept until its topic changes.
pub struct Cached<T>(RwLock<Option<(Stamp, Arc<T>)>>);

impl<T> Default for Cached<T> {
    fn default() -> Self {
        Self(RwLock::new(None))
    }
}

impl<T> Cached<T> {
    pub async fn get<E, F>(
        &self,
        feed: &Feed,
        topic: Topic,
        load: impl FnOnce() -> F,
    ) -> Result<Arc<T>, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        if let Some((stamp, value)) = &*self.0.read()
            && feed.is_current(&[topic], *stamp)
        {
            return Ok(Arc::clone(value));
        }
        let stamp = feed.stamp();
        let value = Arc::new(Box::pin(load()).await?);
        *self.0.write() = Some((stamp, Arc::clone(&value)));
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disconnected_node_trusts_nothing_cached() {
        let feed = Feed::default();
        assert!(!feed.is_current(&[Topic::KEYS], feed.stamp()));
    }
}
