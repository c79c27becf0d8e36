//! x

pub(crate) mod oauth;
pub mod operator;
pub(crate) mod owner;
