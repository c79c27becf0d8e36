//! What somebody may spend: the ledger's rules, the quotas that store them, and billing.

pub(crate) mod billing;
pub mod ledger;
pub mod quota;

use std::ops::Deref;

use crate::base::error::Result;
use crate::identity::Identity;
use crate::platform::db::Batcher;
use ledger::Verdict;
use quota::ChargeRequest;

/// This layer's state. It holds the [`Identity`] layer's, and stands in for it.
pub struct Credits {
    identity: Identity,
    charges: Batcher<ChargeRequest, Result<Verdict>>,
}

impl Credits {
    pub(crate) fn new(identity: Identity) -> Self {
        Self { identity, charges: Batcher::default() }
    }
}

impl Deref for Credits {
    type Target = Identity;

    fn deref(&self) -> &Identity {
        &self.identity
    }
}
