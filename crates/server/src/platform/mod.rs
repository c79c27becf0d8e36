//! x

pub mod audit;
pub(crate) mod db;
pub(crate) mod flows;
pub mod keys;
pub(crate) mod lease;
pub(crate) mod limits;
pub mod mail;
pub(crate) mod queue;
