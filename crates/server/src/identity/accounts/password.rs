//! Judging, hashing and verifying passwords, a few at a time and off the async threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use doorbell_protocol::Secret;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};
use unicode_normalization::UnicodeNormalization;

use crate::app::App;
use crate::base::error::{Error, OrFault, Refusal, Result};
use crate::base::random;
use crate::platform::db::{Tx, sql};

const MIN_LENGTH: usize = 8;
const MAX_LENGTH: usize = 1024;
const MAX_WAITING: usize = 128;

pub struct Hasher {
    line: Semaphore,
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
        Ok(Self { line: Semaphore::new(MAX_WAITING), workers })
    }
}

/// A place in the line for hashing.
pub struct Turn<'a> {
    app: &'a App,
    _place: SemaphorePermit<'a>,
}

pub(crate) async fn save(tx: &Tx<'_>, account_id: &str, hash: &str) -> Result<()> {
    sql!("UPDATE accounts SET password_hash = $2 WHERE id = $1", account_id, hash).run(tx).await?;
    Ok(())
}

pub fn require_enabled(app: &App) -> Result<()> {
    if app.config.accounts.passwords {
        Ok(())
    } else {
        Err(Error::not_found("Passwords are turned off here. Sign in another way."))
    }
}

pub fn queue_up(app: &App) -> Result<Turn<'_>> {
    require_enabled(app)?;
    let place =
        app.hasher.line.try_acquire().map_err(|_| Refusal::RateLimited(Duration::from_secs(5)))?;
    Ok(Turn { app, _place: place })
}

impl Turn<'_> {
    /// Gives the Argon2id hash of a new password, or says why it is too weak.
    pub async fn hash_new(self, password: &Secret, email: &str) -> Result<String> {
        let password = normalised(password)?;
        let hints = format!(
            "{email} {} {}",
            email.replace(['@', '.'], " "),
            self.app.config.name.to_lowercase()
        );
        self.work(move || {
            judge(&password, &hints.split(' ').collect::<Vec<_>>())?;
            hash(&password)
        })
        .await?
    }

    /// Takes as long without a hash as with one, so the time says nothing about the account.
    pub async fn verify(self, password: &Secret, stored: Option<String>) -> Result<bool> {
        let password = normalised(password)?;
        self.work(move || match stored.and_then(|stored| PasswordHash::new(&stored).ok()) {
            Some(stored) => {
                Ok(Argon2::default().verify_password(password.as_bytes(), &stored).is_ok())
            }
            None => hash(&password).map(|_| false),
        })
        .await?
    }

    async fn work<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let (done, result) = oneshot::channel();
        // A library's panic on some password must not take the thread with it.
        let job = move || drop(catch_unwind(AssertUnwindSafe(|| done.send(work()).is_ok())));
        self.app.hasher.workers.send(Box::new(job)).or_fault("hash a password")?;
        result.await.or_fault("hash a password")
    }
}

/// Keyboards differ in how they spell `é`.
fn normalised(password: &Secret) -> Result<String> {
    if password.expose().chars().count() > MAX_LENGTH {
        return Err(Error::invalid("A password can have 1,024 characters at most."));
    }
    Ok(password.expose().nfkc().collect())
}

fn hash(password: &str) -> Result<String> {
    let hash =
        Argon2::default().hash_password_with_salt(password.as_bytes(), &random::bytes::<16>()?);
    Ok(hash.or_fault("hash a password")?.to_string())
}

fn judge(password: &str, hints: &[&str]) -> Result<()> {
    if password.chars().count() < MIN_LENGTH {
        return Err(Error::invalid(format!(
            "That password is too short. Use at least {MIN_LENGTH} characters."
        )));
    }
    let estimate = zxcvbn::zxcvbn(password, hints);
    if estimate.score() >= zxcvbn::Score::Three {
        return Ok(());
    }
    let reason = estimate
        .feedback()
        .and_then(|feedback| feedback.warning())
        .map(|warning| format!(" {warning}"));
    Err(Error::invalid(format!(
        "That password is too easy to guess.{} Try a few unrelated words.",
        reason.unwrap_or_default()
    )))
}
