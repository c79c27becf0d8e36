//! The threads that hash passwords: a few at a time, and off the async threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};

use crate::base::error::{OrFault, Refusal, Result};

const MAX_WAITING: usize = 128;

pub struct Hasher {
    queue: Semaphore,
    workers: mpsc::Sender<Box<dyn FnOnce() + Send>>,
}

impl Hasher {
    /// Half the cores, so that a flood of passwords leaves the other half to `/v1/check`.
    /// The threads are its own: each thread that has ever hashed keeps 19 MiB.
    pub fn new() -> Result<Self> {
        let (workers, jobs) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..(std::thread::available_parallelism().map_or(1, usize::from) / 2).clamp(1, 8) {
            let jobs = Arc::clone(&jobs);
            let work = move || std::iter::from_fn(|| jobs.lock().recv().ok()).for_each(|job| job());
            std::thread::Builder::new()
                .name("passwords".into())
                .spawn(work)
                .or_fault("start a thread")?;
        }
        Ok(Self { queue: Semaphore::new(MAX_WAITING), workers })
    }

    /// Refuses if too many are waiting already.
    pub fn reserve(&self) -> Result<Reservation<'_>> {
        let permit =
            self.queue.try_acquire().map_err(|_| Refusal::RateLimited(Duration::from_secs(5)))?;
        Ok(Reservation { hasher: self, _permit: permit })
    }
}

/// A place in the queue.
pub struct Reservation<'a> {
    hasher: &'a Hasher,
    _permit: SemaphorePermit<'a>,
}

impl Reservation<'_> {
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let (done, result) = oneshot::channel();
        // A library's panic on some password must not take the thread with it.
        let job = move || drop(catch_unwind(AssertUnwindSafe(|| done.send(work()).is_ok())));
        self.hasher.workers.send(Box::new(job)).or_fault("hash a password")?;
        result.await.or_fault("hash a password")
    }
}
