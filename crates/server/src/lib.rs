//! The doorbell server, as the `doorbell` binary uses it. Its Rust API is not offered to others.
//!
//! The layers are declared from the bottom up, and each imports only those before it.
//! `tests/imports` holds the code to that.

// Time, settings, errors and the other things that need no state.
pub mod base;

// What every feature stands on: the database, keys, queues, limits, mail and the audit trail.
pub mod platform;

// Who somebody is: accounts, sessions, second factors, providers and a terminal's login.
pub mod identity;

// What they may spend: the ledger, quotas and billing.
pub mod credits;

// The state of all the above.
mod app;

// What spans features: making and erasing an account, signing in, and what its owner and the
// operator can do to it.
pub mod workflows;

// The API, the socket and the pages: parse, call, render.
mod http;

// The process: serving, background work, `doctor` and backups.
pub mod node;

pub use app::App;
pub use base::error::{Error, Refusal};
pub use node::serve::Server;
