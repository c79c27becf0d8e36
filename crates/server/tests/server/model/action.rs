//! What is done, in words that the model and both drivers share.

use std::time::Duration;

use doorbell_server::base::clock::Time;
use doorbell_server::credits::ledger::Status;

pub type Key = u8;
pub type Label = &'static str;

#[derive(Debug, Clone, Copy)]
pub enum Action {
    Check { cost: i64, key: Option<Key>, label: Label },
    Record { cost: i64, key: Option<Key>, label: Label },
    Refund { cost: i64, key: Key },
    Hold { min: i64, max: i64, ttl: Duration, key: Key, label: Label },
    Settle { hold: HoldName, cost: i64 },
    Extend { hold: HoldName, ttl: Duration },
    Grant { credits: i64, expires_at: Option<Time>, key: Option<Key> },
    Assign { plan: Option<&'static str>, until: Option<Time> },
    Cap(Option<i64>),
    Subscribe(Option<Subscription>),
    Report,
    Wait,
}

impl Action {
    /// Whether the reply has `allowed`.
    pub fn is_judged(self) -> bool {
        matches!(
            self,
            Self::Check { .. } | Self::Record { .. } | Self::Refund { .. } | Self::Hold { .. }
        )
    }

    /// Whether the server may apply it in a batch with others.
    pub fn can_be_batched(self) -> bool {
        self.is_judged() || matches!(self, Self::Settle { .. } | Self::Extend { .. })
    }

    pub fn has_key(self) -> bool {
        match self {
            Self::Check { key, .. } | Self::Record { key, .. } | Self::Grant { key, .. } => {
                key.is_some()
            }
            _ => self.can_be_batched(),
        }
    }
}

/// Tells one payer's holds apart, even after a key is forgotten and used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HoldName {
    pub key: Key,
    pub opened_at: Time,
}

#[derive(Debug, Clone, Copy)]
pub struct Subscription {
    pub id: usize,
    pub plan: &'static str,
    pub status: Status,
    pub metered: bool,
    pub start: Time,
    pub end: Time,
}
