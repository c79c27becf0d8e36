//! Keyed hashes and encryption under one key.

use aws_lc_rs::{aead, constant_time, hmac};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::base::error::{Error, OrFault, Result};
use crate::base::random;

/// How a token is stored. With 256 random bits, it needs neither salt nor key.
pub fn hash(token: &str) -> [u8; 32] {
    // Every check hashes twice, and aws-lc spends longer setting up than hashing so short a text.
    Sha256::digest(token).into()
}

/// Compares in constant time.
pub fn equal(one: &[u8], other: &[u8]) -> bool {
    constant_time::verify_slices_are_equal(one, other).is_ok()
}

/// Each use names its purpose, so that a value made for one is worthless for another.
pub struct Vault(hmac::Key);

impl Vault {
    pub fn new(key: &[u8; 32]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, key))
    }

    pub fn digest(&self, purpose: &str, parts: &[&[u8]]) -> [u8; 32] {
        let mut context = hmac::Context::with_key(&self.0);
        for part in [purpose.as_bytes()].iter().chain(parts) {
            context.update(&(part.len() as u64).to_be_bytes());
            context.update(part);
        }
        context.sign().as_ref().try_into().unwrap_or_default()
    }

    /// A random salt, then AES-256-GCM under a key derived from it and used this once.
    pub fn seal(&self, purpose: &str, value: &impl Serialize) -> Result<Vec<u8>> {
        let salt: [u8; 16] = random::bytes()?;
        let mut text = serde_json::to_vec(value).or_fault("encode a secret")?;
        let (key, nonce) = self.cipher(purpose, &salt)?;
        key.seal_in_place_append_tag(nonce, aead::Aad::empty(), &mut text).or_fault("encrypt")?;
        Ok([&salt, text.as_slice()].concat())
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &[u8]) -> Result<T> {
        let opened = sealed.split_first_chunk().and_then(|(salt, text)| {
            let (key, nonce) = self.cipher(purpose, salt).ok()?;
            serde_json::from_slice(
                key.open_in_place(nonce, aead::Aad::empty(), &mut text.to_vec()).ok()?,
            )
            .ok()
        });
        opened.ok_or_else(|| Error::Fault(format!("a stored {purpose} could not be decrypted")))
    }

    fn cipher(&self, purpose: &str, salt: &[u8; 16]) -> Result<(aead::LessSafeKey, aead::Nonce)> {
        let key = self.digest("sealing key", &[purpose.as_bytes(), salt]);
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, &key).or_fault("set up encryption")?;
        Ok((aead::LessSafeKey::new(key), aead::Nonce::assume_unique_for_key([0; 12])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_value_opens_only_whole_with_its_key_and_purpose() {
        let vault = Vault::new(&[1; 32]);
        let sealed = vault.seal("note", &"hello").unwrap();
        assert_eq!(vault.open::<String>("note", &sealed).unwrap(), "hello");
        assert!(vault.open::<String>("other", &sealed).is_err());
        assert!(Vault::new(&[2; 32]).open::<String>("note", &sealed).is_err());
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 1;
            assert!(vault.open::<String>("note", &changed).is_err());
        }
    }

    #[test]
    fn the_parts_of_a_digest_do_not_run_together() {
        let vault = Vault::new(&[1; 32]);
        assert_ne!(vault.digest("p", &[b"ab", b"c"]), vault.digest("p", &[b"a", b"bc"]));
    }
}
