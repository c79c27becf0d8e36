//! The server's rules, through its real routes, with a clock that tests move. The suite runs on
//! SQLite, or on PostgreSQL when `TEST_POSTGRES_URL` names a cluster to make databases on.

#![expect(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    reason = "tests"
)]

mod access;
mod accounts;
mod client;
mod ledger;
mod limits;
mod login;
mod model;
mod oauth;
mod proof;
mod quota;
mod sessions;
mod settings;
mod socket;
mod stored;
mod support;
