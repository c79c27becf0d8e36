//! What a backend asks of a quota, and on whose behalf.

use std::net::IpAddr;
use std::sync::Arc;

use doorbell_protocol::text::{is_unprintable, trim_pasted};

use crate::base::error::{Error, Result};
use crate::base::net::network_of;
use crate::credits::ledger::{FINGERPRINT, NETWORK, Operation, ReceiptKey, Request};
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

/// What usage is shown by. The default is none.
#[derive(Default)]
pub struct Label(String);

impl Label {
    pub fn new(text: &str) -> Result<Self> {
        let label = trim_pasted(text);
        if label.chars().count() > 64 || label.contains(is_unprintable) {
            return Err(Error::invalid("`label` must be at most 64 printable characters."));
        }
        Ok(Self(label.to_owned()))
    }
}

pub struct ChargeRequest {
    pub payer: Payer,
    pub operation: Operation,
    pub feature: Option<String>,
    pub label: Label,
    pub key: Option<ReceiptKey>,
}

impl ChargeRequest {
    pub fn new(
        payer: Payer,
        operation: Operation,
        feature: Option<String>,
        label: Label,
        idempotency_key: Option<&str>,
    ) -> Result<Self> {
        let key = idempotency_key.map(|key| receipt_key(payer.subject(), key)).transpose()?;
        if key.is_none() && matches!(operation, Operation::Refund(_)) {
            return Err(Error::invalid("`idempotency_key` must name the charge to give back."));
        }
        Ok(Self { payer, operation, feature, label, key })
    }

    pub(super) fn may_write(&self) -> bool {
        let is_free = match self.operation {
            Operation::Check(cost) | Operation::Record(cost) => cost.get() == 0,
            _ => false,
        };
        !is_free || self.key.is_some()
    }

    pub(super) fn to_ledger(&self) -> Request<'_> {
        Request {
            operation: &self.operation,
            subject: self.payer.subject(),
            network: self.payer.network(),
            key: self.key,
            session_id: self.payer.session_id(),
            label: &self.label.0,
            feature: self.feature.as_deref(),
        }
    }
}

/// Keys in different scopes never clash. A charge's scope is its subject.
pub(super) fn receipt_key(scope: &str, key: &str) -> Result<ReceiptKey> {
    if !(1..=255).contains(&key.len()) || key.contains(is_unprintable) {
        return Err(Error::invalid("`idempotency_key` must be 1 to 255 printable characters."));
    }
    // Neither part can hold a line break.
    Ok(hash(&format!("{scope}\n{key}")).first_chunk().copied().unwrap_or_default())
}
