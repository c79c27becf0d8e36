//! The token in a login's link, as `auth_code`: a key id (1 byte), the expiry in Unix seconds (4),
//! the login's id (8), and 16 bytes of HMAC-SHA256 over those and the fingerprint.
//!
//! In base64url that is 39 characters, and the last is never a `-` or `_`, which terminals would
//! leave out of a clicked link.

use data_encoding::BASE64URL_NOPAD;

use crate::base::clock::Time;
use crate::platform::keys::{Vault, equal};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LinkToken {
    pub key_id: u8,
    expiry: u32,
    pub login_id: i64,
    tag: [u8; 16],
}

impl LinkToken {
    pub fn sign(
        key_id: u8,
        key: &Vault,
        login_id: i64,
        expires_at: Time,
        fingerprint: &str,
    ) -> Self {
        let expiry = expires_at.seconds().saturating_add(1).try_into().unwrap_or(u32::MAX);
        let unsigned = Self { key_id, expiry, login_id, tag: [0; 16] };
        Self { tag: unsigned.tag_by(key, fingerprint), ..unsigned }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let bytes = BASE64URL_NOPAD.decode(text.as_bytes()).ok()?;
        let (&key_id, rest) = bytes.split_first()?;
        let (&expiry, rest) = rest.split_first_chunk()?;
        let (&login_id, tag) = rest.split_first_chunk()?;
        Some(Self {
            key_id,
            expiry: u32::from_be_bytes(expiry),
            login_id: i64::from_be_bytes(login_id),
            tag: tag.try_into().ok()?,
        })
    }

    pub fn encode(&self) -> String {
        BASE64URL_NOPAD.encode(&[self.body().as_slice(), &self.tag].concat())
    }

    pub fn is_signed_by(&self, key: &Vault, fingerprint: &str) -> bool {
        equal(&self.tag, &self.tag_by(key, fingerprint))
    }

    pub fn has_expired(&self, now: Time) -> bool {
        now.seconds() >= i64::from(self.expiry)
    }

    fn body(&self) -> Vec<u8> {
        [&[self.key_id][..], &self.expiry.to_be_bytes(), &self.login_id.to_be_bytes()].concat()
    }

    fn tag_by(&self, key: &Vault, fingerprint: &str) -> [u8; 16] {
        key.digest("auth code", &[&self.body(), fingerprint.as_bytes()])
            .first_chunk()
            .copied()
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::random::seeded())]

        #[test]
        fn a_code_is_short_and_verifies_only_unchanged(
            id: i64,
            at in 0..39_usize,
            letter in "[A-Za-z0-9_-]",
        ) {
            let key = Vault::new(&[7; 32]);
            let text =
                LinkToken::sign(1, &key, id, Time::from_seconds(1_800_000_000), "laptop").encode();
            let verifies = |text: &str, key, fingerprint| {
                LinkToken::parse(text).is_some_and(|code| code.is_signed_by(key, fingerprint))
            };
            prop_assert!(text.len() == 39 && text.ends_with(char::is_alphanumeric));
            prop_assert!(verifies(&text, &key, "laptop"));
            prop_assert!(!verifies(&text, &key, "desktop"));
            let other_key = Vault::new(&[8; 32]);
            prop_assert!(!verifies(&text, &other_key, "laptop"));
            let mut changed = text.clone();
            changed.replace_range(at..=at, &letter);
            prop_assert_eq!(verifies(&changed, &key, "laptop"), changed == text);
        }

        #[test]
        fn a_code_has_one_spelling(text in "[A-Za-z0-9_=-]{38,40}|\\PC*") {
            prop_assert!(LinkToken::parse(&text).is_none_or(|code| code.encode() == text));
        }
    }
}
