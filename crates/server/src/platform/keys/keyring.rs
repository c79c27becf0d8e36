//! The signing keys as a node holds them, and which of them is in force.

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{DecodingKey, EncodingKey};

use super::Vault;
use crate::base::clock::Time;
use crate::base::error::{Error, Result};

pub(crate) struct SigningKey {
    pub id: i64,
    pub link_tokens: Vault,
    pub algorithm: jsonwebtoken::Algorithm,
    pub private: EncodingKey,
    pub public: DecodingKey,
    pub jwk: Jwk,
    pub(super) created_at: Time,
    pub(super) signs_from: Time,
    pub(super) retires_at: Time,
}

/// Oldest first.
pub(crate) struct Keyring(pub(super) Vec<SigningKey>);

impl Keyring {
    pub fn signer(&self, now: Time) -> Result<&SigningKey> {
        let due = self.0.iter().rfind(|key| key.signs_from <= now);
        // A key made a moment ago by a node whose clock is ahead is due too.
        due.or(self.0.first())
            .ok_or_else(|| Error::Fault("there is no signing key; start the server once".into()))
    }

    pub fn published(&self, now: Time) -> impl Iterator<Item = &SigningKey> {
        self.0.iter().filter(move |key| now < key.retires_at)
    }

    pub(super) fn next(&self, now: Time) -> Option<&SigningKey> {
        let signer = self.signer(now).ok()?;
        self.0.last().filter(|key| key.id != signer.id)
    }
}
