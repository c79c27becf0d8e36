//! Rates, counted in this node's memory. It sits on a bounded cache and takes the time as an
//! argument, which the usual keyed limiters don't.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use quick_cache::sync::Cache;

use crate::base::clock::Time;

const MAX_KEYS: usize = 100_000;

pub struct Throttle {
    hasher: RandomState,
    /// For each key, when its allowance will be full again, in microseconds.
    full_at: Cache<u64, Arc<AtomicI64>>,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { hasher: RandomState::new(), full_at: Cache::new(MAX_KEYS) }
    }
}

impl Throttle {
    /// Admits `most` in any `period`, or says how long to wait.
    pub fn admit(
        &self,
        key: impl Hash,
        max: u32,
        period: Duration,
        now: Time,
    ) -> Result<(), Duration> {
        let (now, period) = (now.0.saturating_mul(1000), period.as_micros() as i64);
        let step = period / i64::from(max.max(1));
        let full_at = self
            .full_at
            .get_or_insert_with(&self.hasher.hash_one(key), || Ok::<_, Duration>(Arc::default()))?;
        let spend =
            |full_at: i64| Some(full_at.max(now) + step).filter(|later| later - now <= period);
        match full_at.fetch_update(Relaxed, Relaxed, spend) {
            Ok(_) => Ok(()),
            Err(full_at) => {
                Err(Duration::from_micros((full_at + step - now - period).unsigned_abs()))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::MINUTE;

    #[test]
    fn a_burst_is_admitted_and_then_the_steady_rate() {
        let throttle = Throttle::default();
        let admit = |key, second| throttle.admit(key, 3, MINUTE, Time::from_seconds(second));
        assert_eq!([admit("a", 100), admit("a", 100), admit("a", 100)], [Ok(()); 3]);
        assert_eq!(admit("a", 105), Err(Duration::from_secs(15)));
        assert_eq!([admit("b", 105), admit("a", 120)], [Ok(()); 2]);
        assert!(admit("a", 120).is_err());
    }

    #[test]
    fn only_so_many_callers_are_remembered() {
        let throttle = Throttle::default();
        for caller in 0..2 * MAX_KEYS {
            assert!(throttle.admit(caller, 1, MINUTE, Time::EPOCH).is_ok());
        }
        // The cache rounds each shard's share up.
        assert!(throttle.full_at.len() < MAX_KEYS * 3 / 2);
    }
}
