//! Signing a browser in, by any method, and the changes of email and method that share its steps.

mod factors;
pub mod mailed_code;
mod methods;
mod password;
pub mod provider;
mod steps;
mod verify;

pub use factors::{with_passkey, with_second_factor};
pub use methods::{disconnect_provider, remove_passkey};
pub use password::{forgot_password, reset_password, sign_up, with_password};
pub use steps::{AwaitingFactor, MayReset, Step};
pub use verify::enter_code;
