//! x

pub mod accounts;
pub(crate) mod factors;
pub(crate) mod login;
pub(crate) mod providers;
pub mod sessions;
