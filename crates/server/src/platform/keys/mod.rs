//! Keys. The master key wraps the root key, and the root key derives or seals everything else, so
//! changing the master key rewrites one row.

mod keyring;
pub mod master;
pub mod service;
pub mod signing;
mod vault;

pub(crate) use keyring::Keyring;
pub(crate) use vault::{Vault, equal, hash};
