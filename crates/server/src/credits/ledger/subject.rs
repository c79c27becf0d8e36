//! Whose meter it is.

pub const FINGERPRINT: &str = "fingerprint:";
pub const NETWORK: &str = "network:";

/// A hash of an idempotency key and its subject. Short keys keep the index small enough to cache.
pub type ReceiptKey = [u8; 16];

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Subject {
    /// An account's id, or one of the prefixes and what follows it.
    pub name: String,
    /// Kept beside the name, which a check then never has to fetch from memory.
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Kind {
    #[default]
    Account,
    Fingerprint,
    Network,
}

impl Kind {
    pub fn of(name: &str) -> Self {
        match name {
            _ if name.starts_with(FINGERPRINT) => Self::Fingerprint,
            _ if name.starts_with(NETWORK) => Self::Network,
            _ => Self::Account,
        }
    }

    pub fn is_anonymous(self) -> bool {
        self != Self::Account
    }
}

impl From<String> for Subject {
    fn from(name: String) -> Self {
        Self { kind: Kind::of(&name), name }
    }
}
