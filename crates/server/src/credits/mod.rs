//! x

pub(crate) mod billing;
pub mod quota;
