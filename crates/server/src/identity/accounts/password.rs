//! Judging, hashing and verifying passwords.

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use doorbell_protocol::Secret;
use unicode_normalization::UnicodeNormalization;

use super::hasher::Reservation;
use crate::base::error::{Error, OrFault, Result};
use crate::base::random;
use crate::identity::Identity;
use crate::platform::db::{Tx, sql};

const MIN_LENGTH: usize = 8;
const MAX_LENGTH: usize = 1024;

/// Leave to hash or verify one password.
pub struct Permit<'a> {
    product: &'a str,
    reservation: Reservation<'a>,
}

pub async fn save(tx: &Tx<'_>, account_id: &str, hash: &str) -> Result<()> {
    sql!("UPDATE accounts SET password_hash = $2 WHERE id = $1", account_id, hash).run(tx).await?;
    Ok(())
}

pub fn require_enabled(identity: &Identity) -> Result<()> {
    if identity.config.accounts.passwords {
        Ok(())
    } else {
        Err(Error::not_found("Passwords are turned off here. Sign in another way."))
    }
}

pub fn reserve(identity: &Identity) -> Result<Permit<'_>> {
    require_enabled(identity)?;
    Ok(Permit { product: &identity.config.name, reservation: identity.hasher.reserve()? })
}

impl Permit<'_> {
    /// Gives the Argon2id hash of a new password, or says why it is too weak.
    pub async fn hash_new(self, password: &Secret, email: &str) -> Result<String> {
        let password = normalised(password)?;
        let hints =
            format!("{email} {} {}", email.replace(['@', '.'], " "), self.product.to_lowercase());
        self.reservation
            .run(move || {
                judge(&password, &hints.split(' ').collect::<Vec<_>>())?;
                hash(&password)
            })
            .await?
    }

    /// Takes as long without a hash as with one, so the time says nothing about the account.
    pub async fn verify(self, password: &Secret, stored: Option<String>) -> Result<bool> {
        let password = normalised(password)?;
        self.reservation
            .run(move || match stored.and_then(|stored| PasswordHash::new(&stored).ok()) {
                Some(stored) => {
                    Ok(Argon2::default().verify_password(password.as_bytes(), &stored).is_ok())
                }
                None => hash(&password).map(|_| false),
            })
            .await?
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
