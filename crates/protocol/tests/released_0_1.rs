//! A program written against 0.1, which names every public item with its exact types.
//!
//! This file stands for users' programs, and is never edited to make a change pass: if it stops
//! compiling, so do they. New items, and new fields on `#[non_exhaustive]` types, leave it alone.
//! The messages' JSON is held by the file of the same name in `doorbell-client`.
#![expect(dead_code, reason = "most of this program exists only to be compiled")]

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};

use doorbell_protocol::api::{
    Allowance, Credentials, Device, Jwt, LoginFailure, LoginResult, LoginStarted, Me, Problem,
    Session, Sessions, StartLogin, User, WaitForLogin,
};
use doorbell_protocol::socket::{
    ActionKind, ClientAction, ClientFrame, FrameKind, ServerAction, ServerFrame, SignedInUser,
    UsageReport,
};
use doorbell_protocol::{Secret, code, prefix, text};
use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

trait Is<T> {}
impl<T> Is<T> for T {}

/// Takes a `T` and nothing else, where `let _: T` would also take whatever coerces to one.
fn is<T>(_: impl Is<T>) {}

/// Takes each struct apart into fields of these types, and builds it again from them alone.
macro_rules! whole {
    ($($name:ident { $($field:ident: $type:ty),+ $(,)? })+) => {$(
        let _: fn($name) -> $name = |$name { $($field),+ }| {
            $(is::<&$type>(&$field);)+
            $name { $($field),+ }
        };
    )+};
}

/// Holds each type to all of the traits.
macro_rules! implement {
    ([$($type:ty),+ $(,)?]: $($traits:tt)+) => {{
        fn holds<T: $($traits)+>() {}
        $(holds::<$type>();)+
    }};
}

fn structs_that_are_built_whole() {
    whole! {
        User { id: String, email: String, name: Option<String> }
        StartLogin { fingerprint_id: String, device: Option<Device>, accepts_proof: bool }
        LoginStarted {
            fingerprint_id: String, fingerprint_hash: Secret, login_url: String, user_code: String,
            expires_in: u64, interval: u64, proof_required: bool,
        }
        WaitForLogin { fingerprint_id: String, fingerprint_hash: Secret, proof: Option<Secret> }
        LoginResult { user: Option<Credentials>, message: String, code: Option<LoginFailure> }
        Credentials {
            id: String, email: String, name: String, auth_token: Secret, fingerprint_id: String,
            fingerprint_hash: Secret,
        }
        Allowance {
            plan: String, features: Vec<String>, usage: i64, limit: i64, remaining: i64,
            resets_at: Timestamp, included: Option<i64>,
        }
        Me { user: User, allowance: Allowance, upgrade_url: Option<String> }
        Sessions { sessions: Vec<Session> }
        Jwt { access_token: Secret, expires_in: u64 }
        Problem { title: String, status: u16, detail: String, code: String }

        ClientFrame { kind: FrameKind, txid: i64, data: Option<ClientAction> }
        ClientAction {
            kind: ActionKind, fingerprint_id: Option<String>, fingerprint_hash: Option<Secret>,
            auth_token: Option<Secret>, device: Option<Device>, accepts_proof: Option<bool>,
            proof: Option<Secret>,
        }
        SignedInUser {
            id: String, email: String, name: String, auth_token: Secret, fingerprint_id: String,
            fingerprint_hash: Secret,
        }
        UsageReport {
            usage: i64, limit: i64, subscription_active: bool, next_quota_reset: Timestamp,
            session_credits_used: i64, plan: String, features: Vec<String>, included: Option<i64>,
        }
    }
}

fn a_frame_carries_any_action<A, D: Debug, S: Serialize, R: DeserializeOwned>(data: Option<A>) {
    is::<ClientFrame<A>>(ClientFrame { kind: FrameKind::Action, txid: 1, data });
    implement!([ClientFrame<D>]: Debug);
    implement!([ClientFrame<S>]: Serialize);
    implement!([ClientFrame<R>]: DeserializeOwned);
}

fn structs_that_may_grow(device: Device, session: Session) {
    is::<[Option<String>; 3]>([device.name, device.os, device.client]);
    is::<[String; 2]>([session.id, session.kind]);
    is::<Device>(session.device);
    is::<Option<String>>(session.address);
    is::<[Timestamp; 2]>([session.created_at, session.last_used_at]);
    is::<bool>(session.current);
}

fn enums_without_fields(failure: LoginFailure, frame: FrameKind, action: ActionKind) {
    match failure {
        LoginFailure::Denied | LoginFailure::Expired | LoginFailure::Unknown => {}
    }
    match frame {
        FrameKind::Action | FrameKind::Ping => {}
    }
    match action {
        ActionKind::Login | ActionKind::LoginStatusRequest | ActionKind::Init => {}
        ActionKind::Usage | ActionKind::ClearAuthToken | ActionKind::Unknown => {}
    }
}

fn enums_with_fields(frame: ServerFrame, action: ServerAction) {
    match frame {
        ServerFrame::Ack { txid, success, error } => {
            is::<(Option<i64>, bool, Option<String>)>((txid, success, error));
        }
        ServerFrame::Action { data } => is::<ServerAction>(data),
        ServerFrame::Unknown => {}
    }
    match action {
        ServerAction::LoginCodeResponse {
            fingerprint_id,
            fingerprint_hash,
            login_url,
            user_code,
            expires_in,
            interval,
            proof_required,
        } => {
            is::<[String; 3]>([fingerprint_id, login_url, user_code]);
            is::<[u64; 2]>([expires_in, interval]);
            is::<(Secret, bool)>((fingerprint_hash, proof_required));
        }
        ServerAction::AuthResult { user, message, code } => {
            is::<(Option<SignedInUser>, String, Option<LoginFailure>)>((user, message, code));
        }
        ServerAction::ProofRequired { message } => is::<String>(message),
        ServerAction::InitResponse(report) => is::<UsageReport>(report),
        ServerAction::UsageResponse(report) => is::<UsageReport>(report),
        ServerAction::SessionRevoked { message } => is::<String>(message),
        ServerAction::ActionError { message, code, retry_after } => {
            is::<(String, String, Option<u64>)>((message, code, retry_after));
        }
        ServerAction::Unknown => {}
    }
}

fn functions() {
    type Known = Option<String>;
    let _: fn(Known, Known, Known) -> Device = Device::new;
    let _: fn(&Secret) -> &str = Secret::expose;
    let _: fn(&str) -> String = text::printable;
    let _: fn(char) -> bool = text::is_unprintable;
    let _: fn(&str) -> &str = text::trim_pasted;
    let _: fn(&[u8]) -> Option<String> = text::decode;
    let _: fn(&str) -> &'static str = text::where_to_open;
    let _: fn(i64) -> String = text::grouped;
}

fn trait_implementations() {
    implement!([
        Secret, Allowance, Credentials, Device, Jwt, LoginFailure, LoginResult, LoginStarted, Me,
        Problem, Session, Sessions, StartLogin, User, WaitForLogin, ActionKind, ClientAction,
        ClientFrame, FrameKind, ServerAction, ServerFrame, SignedInUser, UsageReport,
    ]: Debug + Serialize + DeserializeOwned + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implement!([Secret, Allowance, Device, User, UsageReport]: Clone + Eq);
    implement!([LoginFailure, ActionKind, FrameKind]: Copy + Eq);
    implement!([LoginStarted, Session]: Clone);
    implement!([Secret, Device, Session, ActionKind, ClientAction]: Default);
    implement!([Device]: Display);
    implement!([Secret]: From<String> + for<'a> From<&'a str>);
    implement!([SignedInUser]: From<Credentials>);

    #[cfg(feature = "openapi")]
    implement!([
        Secret, Allowance, Credentials, Device, Jwt, LoginFailure, LoginResult, LoginStarted, Me,
        Problem, Session, Sessions, StartLogin, User, WaitForLogin,
    ]: utoipa::ToSchema);
}

/// Each is used as a pattern, which a constant can be and a static can't.
macro_rules! assert_constants {
    ($($name:path = $value:literal,)+) => {$(
        is::<&'static str>($name);
        assert!(matches!($value, $name), "{} is now {:?}", stringify!($name), $name);
    )+};
}

#[test]
fn tokens_keep_their_prefixes() {
    assert_constants! {
        prefix::SESSION = "dbst_",
        prefix::API = "dbat_",
        prefix::REFRESH = "dbrt_",
        prefix::SERVICE_KEY = "dbsk_",
    }
}

#[test]
fn errors_keep_their_codes() {
    assert_constants! {
        code::INVALID_REQUEST = "invalid_request",
        code::INVALID_TOKEN = "invalid_token",
        code::INVALID_SERVICE_KEY = "invalid_service_key",
        code::FORBIDDEN = "forbidden",
        code::NOT_FOUND = "not_found",
        code::METHOD_NOT_ALLOWED = "method_not_allowed",
        code::CONFLICT = "conflict",
        code::TOO_LARGE = "too_large",
        code::TOO_SLOW = "too_slow",
        code::RATE_LIMITED = "rate_limited",
        code::UNAVAILABLE = "unavailable",
        code::PROOF_REQUIRED = "proof_required",
        code::WRONG_PROOF = "wrong_proof",
        code::PROOF_UNSUPPORTED = "proof_unsupported",
    }
}
