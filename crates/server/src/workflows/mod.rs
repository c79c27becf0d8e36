//! What spans features. Each change here is still one transaction.

mod lifecycle;
pub(crate) mod oauth;
pub mod operator;
pub(crate) mod owner;
pub(crate) mod sign_in;
