//! What a provider says of a person.

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::identity::Identity;
use crate::identity::accounts::Email;

/// Who a provider says this is. Accounts see nothing else of it.
#[derive(Serialize, Deserialize)]
pub struct ExternalIdentity {
    pub provider: String,
    pub issuer: String,
    pub subject: String,
    pub email: Option<Email>,
    pub email_verified: bool,
    pub name: Option<String>,
    /// When the person last proved who they are there, if it says.
    pub proved_at: Option<Time>,
}

impl ExternalIdentity {
    pub fn label<'a>(&'a self, identity: &'a Identity) -> &'a str {
        identity.config.provider_label(&self.provider)
    }
}
