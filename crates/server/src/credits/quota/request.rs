//! What a backend asks of a quota, and on whose behalf.

use std::net::IpAddr;
use std::sync::Arc;

use doorbell_protocol::text::is_unprintable;

use crate::base::error::{Error, Result};
use crate::base::net::network_of;
use crate::credits::ledger::{Charge, Cost, FINGERPRINT, NETWORK, Operation, ReceiptKey};
use crate::identity::sessions::Caller;
use crate::platform::keys::hash;

pub enum Payer {
    Caller(Arc<Caller>),
    /// An account's id.
    Account(String),
    /// Its use counts against its network too, since fingerprints are free to invent.
    Anonymous {
        subject: String,
        network: String,
    },
}

impl Payer {
    pub fn anonymous(fingerprint: &str, ip: IpAddr) -> Self {
        Self::Anonymous {
            subject: format!("{FINGERPRINT}{fingerprint}"),
            network: format!("{NETWORK}{}", network_of(ip)),
        }
    }

    pub(super) fn subject(&self) -> &str {
        match self {
            Self::Caller(caller) => &caller.user.id,
            Self::Account(subject) | Self::Anonymous { subject, .. } => subject,
        }
    }

    pub(super) fn network(&self) -> Option<&str> {
        if let Self::Anonymous { network, .. } = self { Some(network) } else { None }
    }

    fn session_id(&self) -> &str {
        if let Self::Caller(caller) = self { &caller.session_id } else { "" }
    }
}

pub struct ChargeRequest {
    pub payer: Payer,
    pub operation: Operation,
    pub feature: Option<String>,
    pub cost: Cost,
    pub idempotency_key: Option<String>,
}

impl ChargeRequest {
    pub(super) fn validate(&self) -> Result<()> {
        match &self.idempotency_key {
            Some(key) if !(1..=255).contains(&key.len()) || key.contains(is_unprintable) => {
                Err(Error::invalid("`idempotency_key` must be 1 to 255 printable characters."))
            }
            None if self.operation == Operation::Refund => {
                Err(Error::invalid("`idempotency_key` must name the charge to give back."))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn may_write(&self) -> bool {
        self.cost.get() > 0 || self.idempotency_key.is_some()
    }

    pub(super) fn charge(&self) -> Charge<'_> {
        Charge {
            operation: self.operation,
            subject: self.payer.subject(),
            network: self.payer.network(),
            session_id: self.payer.session_id(),
            feature: self.feature.as_deref(),
            cost: self.cost,
        }
    }

    pub(super) fn receipt_key(&self) -> Option<ReceiptKey> {
        // Neither part can hold a line break.
        let text = format!("{}\n{}", self.payer.subject(), self.idempotency_key.as_ref()?);
        hash(&text).first_chunk().copied()
    }
}
