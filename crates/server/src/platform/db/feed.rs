//! The change feed: it outdates caches and wakes waiting sockets, in this process and the others.
//!
//! A change is a row that commits with the change itself, and every node polls for new rows.
//! PostgreSQL's notifications only make that poll come sooner, so losing them loses nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};

use super::{Backend, Db, DbError, Tx, sql};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A node that has heard nothing for this long trusts no cache.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
const ROWS_KEPT: i64 = 4096;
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

    /// Usage can wait for the next poll.
    pub(super) fn is_urgent(&self) -> bool {
        self.0 >= SLOTS_PER_KIND
    }
}

/// A point in the order of changes. Take it before a read, and keep it with what was read.
#[derive(Debug, Clone, Copy)]
pub struct Stamp(u64);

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

    fn outdate_everything(&self) {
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

/// The counter is the last lock that a transaction takes, so it can't be part of a deadlock.
pub(super) async fn publish(tx: &Tx<'_>, topics: &[Topic]) -> Result<(), DbError> {
    if topics.is_empty() {
        return Ok(());
    }
    let topics: Vec<u8> = topics.iter().flat_map(|topic| topic.0.to_be_bytes()).collect();
    let seq: i64 = sql!("UPDATE feed_head SET seq = seq + 1 RETURNING seq").one(tx).await?;
    sql!("INSERT INTO feed VALUES ($1, $2)", seq, topics).run(tx).await?;
    if seq % 256 == 0 {
        sql!("DELETE FROM feed WHERE seq < $1", seq - ROWS_KEPT).run(tx).await?;
    }
    Ok(())
}

impl Db {
    /// Follows the feed for ever.
    pub(crate) async fn follow_feed(&self) {
        let notified = Notify::new();
        let listen = async {
            while let Backend::Postgres(postgres) = &self.backend {
                if let Err(error) = postgres.listen(|| notified.notify_one()).await {
                    tracing::debug!(%error, "not listening for changes; polling goes on");
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        };
        let poll = async {
            let (mut seen, mut failing) = (None, false);
            loop {
                let polled = self.poll_feed(&mut seen).await;
                match &polled {
                    Err(error) if !failing => {
                        tracing::error!(%error, "lost touch with the database")
                    }
                    Ok(()) if failing => tracing::info!("back in touch with the database"),
                    _ => {}
                }
                failing = polled.is_err();
                let _ = tokio::time::timeout(POLL_INTERVAL, notified.notified()).await;
            }
        };
        tokio::join!(listen, poll);
    }

    async fn poll_feed(&self, seen: &mut Option<i64>) -> Result<(), DbError> {
        let asked_at = self.feed.started.elapsed();
        let rows: Vec<(i64, Option<Vec<u8>>)> =
            sql!("SELECT seq, topics FROM feed WHERE seq >= $1 ORDER BY seq", *seen)
                .urgent()
                .all(self)
                .await?;
        if rows.first().is_some_and(|(first, _)| Some(*first) == *seen) {
            let news = rows.iter().skip(1).filter_map(|(_, topics)| topics.as_deref());
            self.feed.apply(
                news.flat_map(|topics| topics.as_chunks().0)
                    .map(|&topic| Topic(u32::from_be_bytes(topic))),
            );
            *seen = rows.last().map(|(last, _)| *last);
        } else {
            // Just started, far behind, or on a restored database: anything may have changed.
            *seen = Some(sql!("SELECT seq FROM feed_head").urgent().one(self).await?);
            self.feed.outdate_everything();
        }
        self.feed.trusted_until.store((asked_at + TRUSTED_FOR).as_millis() as u64, SeqCst);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_out_of_touch_trusts_nothing_cached() {
        let feed = Feed::default();
        assert!(!feed.is_current(&[Topic::KEYS], feed.stamp()));
    }

    #[tokio::test]
    async fn a_node_that_lost_its_place_in_the_feed_trusts_nothing_from_before() {
        let (_folder, app) = crate::app::App::for_test().await;
        app.db.poll_feed(&mut None).await.unwrap();
        let before = app.db.feed.stamp();
        app.db.poll_feed(&mut Some(i64::MAX)).await.unwrap();
        assert!(!app.db.feed.is_current(&[Topic::KEYS], before));
    }

    #[tokio::test]
    async fn old_rows_are_dropped() {
        let (_folder, app) = crate::app::App::for_test().await;
        let tx = app.db.begin().await.unwrap();
        for _ in 0..2 * ROWS_KEPT {
            publish(&tx, &[Topic::KEYS]).await.unwrap();
        }
        let kept: i64 = sql!("SELECT COUNT(*) FROM feed").one(&tx).await.unwrap();
        assert!(kept <= ROWS_KEPT + 256, "{kept}");
    }
}
