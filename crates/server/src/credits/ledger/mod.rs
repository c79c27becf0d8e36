//! The rules of credits. They are pure: the state, the plans and the time come in as arguments,
//! and nothing here knows SQL, Stripe or a clock.

mod book;
mod charge;
mod meter;
mod period;
mod subject;
mod usage;

pub use book::{Changes, Ledger, Receipt, ReceiptKey};
pub use charge::{Charge, Cost, Operation, Reason, Verdict};
pub use meter::{Meter, Subscription};
pub use subject::{FINGERPRINT, Kind, NETWORK, Subject};
pub use usage::DailyUsage;
