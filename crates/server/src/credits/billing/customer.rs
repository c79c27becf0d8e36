//! An account's customer at Stripe.

use crate::base::error::Result;
use crate::credits::Credits;
use crate::platform::db::{Source, record, sql};

record! {
    pub struct Customer {
        pub(super) account_id: String,
        pub(super) id: String,
        /// Stripe's word for the subscription that counts, if there is one that hasn't ended.
        pub status: Option<String>,
        pub(super) checkout: Option<Vec<u8>>,
    }
}

impl Customer {
    pub fn payment_failed(&self) -> bool {
        matches!(self.status.as_deref(), Some("past_due" | "unpaid" | "incomplete"))
    }
}

pub async fn customer_of(source: &impl Source, account_id: &str) -> Result<Option<Customer>> {
    let select =
        "SELECT account_id, customer_id, status, checkout FROM customers WHERE account_id = $1";
    Ok(sql!(select, account_id).optional(source).await?)
}

pub async fn account_of(credits: &Credits, customer_id: &str) -> Result<Option<String>> {
    Ok(sql!("SELECT account_id FROM customers WHERE customer_id = $1", customer_id)
        .optional(&credits.db)
        .await?)
}
