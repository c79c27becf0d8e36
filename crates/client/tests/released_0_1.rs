//! A program written against 0.1, which names every public item with its exact types, and reads
//! and writes 0.1's JSON for every message of `doorbell-protocol`.
//!
//! This file stands for users' programs, and is never edited to make a change pass: if it stops
//! compiling, so do they. New items, and new fields on `#[non_exhaustive]` types, leave it alone.
//!
//! A generic argument is given a value of which only 0.1's bound is known, so that one call stands
//! for every type that 0.1 accepted.
#![expect(dead_code, reason = "most of this program exists only to be compiled")]

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use doorbell_client::{
    Account, Builder, Client, CredentialStore, Device, Error, Event, Events, Logout, Notice,
    PendingLogin, Progress, Prompt, ProofListener, ProofRequest, Secret, Session, Timestamp, Usage,
    User, blocking, open_browser,
};
use futures_util::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;

trait Is<T> {}
impl<T> Is<T> for T {}

/// Takes a `T` and nothing else, where `let _: T` would also take whatever coerces to one.
fn is<T>(_: impl Is<T>) {}

/// Takes a future that can move between threads.
fn gives<T>(_: impl Future<Output = T> + Send) {}

/// Holds each type to all of the traits.
macro_rules! implement {
    ([$($type:ty),+ $(,)?]: $($traits:tt)+) => {{
        fn holds<T: $($traits)+>() {}
        $(holds::<$type>();)+
    }};
}

type Outcome<T> = Result<T, Error>;

fn re_exports(secret: Secret, device: Device, session: Session, time: Timestamp) {
    is::<doorbell_protocol::Secret>(secret);
    is::<doorbell_protocol::api::Device>(device);
    is::<doorbell_protocol::api::Session>(session);
    is::<jiff::Timestamp>(time);
}

fn building<T: Into<String>>(
    text: impl Fn() -> T,
    path: impl Into<PathBuf>,
    store: impl CredentialStore,
) {
    let builder = || Client::builder(text());
    is::<Builder>(builder());
    is::<Builder>(Builder::server(builder(), text()));
    is::<Builder>(Builder::default_server(builder(), text()));
    is::<Builder>(Builder::version(builder(), text()));
    is::<Builder>(Builder::profile(builder(), text()));
    is::<Builder>(Builder::fingerprint(builder(), text()));
    is::<Builder>(Builder::store(builder(), store));
    is::<Builder>(Builder::directory(builder(), path));
    let _: fn(Builder) -> Outcome<Client> = Builder::build;
    let _: fn(Builder) -> Outcome<blocking::Client> = Builder::build_blocking;
}

fn calls_that_need_no_runtime() {
    let _: fn(&Client) -> Outcome<Option<Secret>> = Client::token;
    let _: fn(&Client) -> Outcome<Option<User>> = Client::user;
    let _: fn(&Client) -> String = Client::fingerprint;
    let _: fn(&Client) -> String = Client::server;
    let _: fn(&Client) -> &str = Client::profile;
    let _: fn(&Client) -> Option<&str> = Client::token_variable;
    let _: fn(&Client) -> Vec<Notice> = Client::take_notices;
    let _: fn(&Client) -> Events = Client::watch;
}

fn async_calls<S: Into<Secret> + Send>(
    client: &Client,
    login: &PendingLogin,
    prompt: &mut (impl Prompt + Send),
    secret: impl Fn() -> S,
    id: &str,
) {
    gives::<Outcome<User>>(Client::login(client, prompt));
    gives::<Outcome<PendingLogin>>(Client::start_login(client));
    gives::<Outcome<User>>(Client::finish_login(client, login, prompt));
    gives::<Outcome<User>>(Client::wait_for_login(client, login));
    gives::<Outcome<User>>(Client::submit_proof(client, login, secret()));
    gives::<Outcome<()>>(Client::save_login(client, login));
    gives::<Outcome<PendingLogin>>(Client::resume_login(client));
    gives::<Outcome<User>>(Client::login_with_token(client, secret()));
    gives::<Outcome<Logout>>(Client::logout(client));
    gives::<Outcome<()>>(Client::logout_all(client));
    gives::<Outcome<Account>>(Client::me(client));
    gives::<Outcome<Usage>>(Client::usage(client));
    gives::<Outcome<Secret>>(Client::jwt(client));
    gives::<Outcome<Vec<Session>>>(Client::sessions(client));
    gives::<Outcome<()>>(Client::revoke_session(client, id));
    // What only dereferences to `str` would be refused by a generic argument.
    gives::<Outcome<()>>(Client::revoke_session(client, &Arc::new(id.to_owned())));
    gives::<Outcome<()>>(Client::revoke_other_sessions(client));
}

async fn async_calls_with_arguments_that_are_not_send<S: Into<Secret>>(
    client: &Client,
    login: &PendingLogin,
    prompt: &mut impl Prompt,
    secret: impl Fn() -> S,
) {
    is::<Outcome<User>>(client.login(prompt).await);
    is::<Outcome<User>>(client.finish_login(login, prompt).await);
    is::<Outcome<User>>(client.submit_proof(login, secret()).await);
    is::<Outcome<User>>(client.login_with_token(secret()).await);
}

fn blocking_calls<P: Prompt, S: Into<Secret>>() {
    use blocking::Client;
    let _: fn(&Client) -> Outcome<Option<Secret>> = Client::token;
    let _: fn(&Client) -> Outcome<Option<User>> = Client::user;
    let _: fn(&Client) -> String = Client::fingerprint;
    let _: fn(&Client) -> String = Client::server;
    let _: fn(&Client) -> &str = Client::profile;
    let _: fn(&Client) -> Option<&str> = Client::token_variable;
    let _: fn(&Client) -> Vec<Notice> = Client::take_notices;
    let _: fn(&Client, &mut P) -> Outcome<User> = Client::login;
    let _: fn(&Client) -> Outcome<PendingLogin> = Client::start_login;
    let _: fn(&Client, &PendingLogin, &mut P) -> Outcome<User> = Client::finish_login;
    let _: fn(&Client, &PendingLogin) -> Outcome<User> = Client::wait_for_login;
    let _: fn(&Client, &PendingLogin, S) -> Outcome<User> = Client::submit_proof;
    let _: fn(&Client, &PendingLogin) -> Outcome<()> = Client::save_login;
    let _: fn(&Client) -> Outcome<PendingLogin> = Client::resume_login;
    let _: fn(&Client, S) -> Outcome<User> = Client::login_with_token;
    let _: fn(&Client) -> Outcome<Logout> = Client::logout;
    let _: fn(&Client) -> Outcome<()> = Client::logout_all;
    let _: fn(&Client) -> Outcome<Account> = Client::me;
    let _: fn(&Client) -> Outcome<Usage> = Client::usage;
    let _: fn(&Client) -> Outcome<Secret> = Client::jwt;
    let _: fn(&Client) -> Outcome<Vec<Session>> = Client::sessions;
    let _: fn(&Client, &str) -> Outcome<()> = Client::revoke_session;
    let _: fn(&Client) -> Outcome<()> = Client::revoke_other_sessions;
    let _: fn(&Client) -> blocking::Events = Client::watch;
    let _: fn(&mut blocking::Events, Duration) -> Option<Event> = blocking::Events::next_within;
}

fn login_steps<S: Into<Secret>>(login: &PendingLogin, listener: &mut ProofListener) {
    let _: fn(&str) -> bool = open_browser;
    let _: fn(&PendingLogin) -> &str = PendingLogin::url;
    let _: fn(&PendingLogin) -> &str = PendingLogin::code;
    let _: fn(&PendingLogin) -> Duration = PendingLogin::expires_in;
    let _: fn(&PendingLogin) -> bool = PendingLogin::needs_proof;
    let _: fn(&ProofRequest) -> bool = ProofRequest::is_retry;
    let _: fn(ProofRequest, S) = ProofRequest::answer;
    let _: fn(&ProofListener) -> &str = ProofListener::url;
    gives::<Outcome<ProofListener>>(ProofListener::bind(login));
    gives::<Secret>(ProofListener::receive(listener));
}

fn other_methods<P: Into<String>, C: Into<String>>(events: &mut Events) {
    let _: fn(&Usage, &str) -> bool = Usage::has_feature;
    let _: fn(&Error) -> bool = Error::is_transient;
    let _: fn(P, C) -> Error = Error::damaged;
    gives::<Option<Event>>(Events::next(events));
}

#[cfg(feature = "prompt")]
fn the_terminal_prompt<D: Display>() {
    use doorbell_client::TerminalPrompt;
    let _: fn() -> TerminalPrompt = TerminalPrompt::new;
    let _: fn(TerminalPrompt, bool) -> TerminalPrompt = TerminalPrompt::open_browser;
    let _: fn(TerminalPrompt, bool) -> TerminalPrompt = TerminalPrompt::qr_code;
    let _: fn(&TerminalPrompt, D) = TerminalPrompt::print_line;
    let _: fn(ProofRequest) = ProofRequest::answer_from_stdin;
    implement!([TerminalPrompt]: Prompt + Debug + Clone + Default);
    implement!([TerminalPrompt]: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
}

fn fields(user: User, usage: Usage, account: Account) {
    is::<(String, String, Option<String>)>((user.id, user.email, user.name));
    is::<(String, Vec<String>)>((usage.plan, usage.features));
    is::<[i64; 3]>([usage.used, usage.limit, usage.remaining]);
    is::<(Timestamp, Option<i64>)>((usage.resets_at, usage.included));
    is::<(User, Usage, Option<String>)>((account.user, account.usage, account.upgrade_url));
}

fn errors(error: Error) {
    match error {
        Error::NotSignedIn | Error::SessionEnded | Error::LoginDenied | Error::LoginExpired => {}
        Error::NoPendingLogin | Error::ProofRequired | Error::WrongProof => {}
        Error::TokenRefused { token, .. } => is::<String>(token),
        Error::Settings(message) | Error::System(message) => is::<String>(message),
        Error::Network { server, cause, .. } => is::<[String; 2]>([server, cause]),
        Error::Certificate { server, cause, .. } => is::<[String; 2]>([server, cause]),
        Error::Unavailable { message, retry_after, .. } => {
            is::<(String, Option<Duration>)>((message, retry_after));
        }
        Error::Refused { code, message, .. } => is::<[String; 2]>([code, message]),
        Error::UnexpectedReply { server, what, .. } => is::<[String; 2]>([server, what]),
        Error::KeyringLocked { variable, .. } => is::<String>(variable),
        Error::Keyring { cause, variable, .. } => is::<[String; 2]>([cause, variable]),
        Error::Damaged { place, cause, .. } => is::<[String; 2]>([place, cause]),
        Error::Store(cause) => is::<Box<dyn std::error::Error + Send + Sync>>(cause),
        _ => {}
    }
}

fn other_enums<'a>(progress: Progress<'a>, notice: Notice, logout: Logout, event: Event) {
    match progress {
        Progress::Started { login, opening_browser, .. } => {
            is::<(&'a PendingLogin, bool)>((login, opening_browser));
        }
        Progress::BrowserFailed(login) => is::<&'a PendingLogin>(login),
        Progress::Waiting(left) => is::<Duration>(left),
        Progress::Retrying(cause) => is::<Error>(cause),
        Progress::ProofNeeded(request) => is::<ProofRequest>(request),
        Progress::Notice(notice) => is::<Notice>(notice),
        Progress::Finished => {}
        _ => {}
    }
    match notice {
        Notice::VariableWins { variable, .. } => is::<String>(variable),
        Notice::KeptInFile | Notice::OldSessionLive => {}
        _ => {}
    }
    match logout {
        Logout::StillLive(cause) => is::<Error>(cause),
        Logout::Revoked | Logout::NotSignedIn => {}
        _ => {}
    }
    match event {
        Event::UsageChanged(usage) => is::<Usage>(usage),
        Event::Failed(cause) => is::<Arc<Error>>(cause),
        Event::SessionRevoked => {}
        _ => {}
    }
}

/// It borrows, stays on its thread and implements nothing else, all of which a prompt may do.
struct LeastPrompt<'a>(&'a Rc<str>);

impl Prompt for LeastPrompt<'_> {
    fn update(&mut self, _: Progress<'_>) {}
}

struct FullPrompt;

impl Prompt for FullPrompt {
    fn update(&mut self, _: Progress<'_>) {}

    fn wants_browser(&self) -> bool {
        false
    }
}

struct LeastStore;

impl CredentialStore for LeastStore {
    fn load(&self, _: &str) -> Outcome<Option<Secret>> {
        Ok(None)
    }

    fn save(&self, _: &str, _: &Secret) -> Outcome<()> {
        Ok(())
    }
}

struct FullStore(Box<dyn CredentialStore>);

impl CredentialStore for FullStore {
    fn load(&self, profile: &str) -> Outcome<Option<Secret>> {
        self.0.load(profile)
    }

    fn save(&self, profile: &str, record: &Secret) -> Outcome<()> {
        self.0.save(profile, record)
    }

    fn lock(&self, profile: &str) -> Outcome<Box<dyn Send>> {
        self.0.lock(profile)
    }
}

fn traits_as_callers_see_them<S: CredentialStore>(prompt: &mut dyn Prompt) {
    prompt.update(Progress::Finished);
    is::<bool>(prompt.wants_browser());
    implement!([S]: Send + Sync + 'static);
}

fn trait_implementations() {
    implement!([
        Account, Builder, Client, Error, Event, Events, Logout, Notice, PendingLogin,
        Progress<'static>, ProofListener, ProofRequest, Usage, User, blocking::Client,
        blocking::Events,
    ]: Debug + Send + Sync + Unpin + 'static);
    implement!([Account, Notice, PendingLogin, Usage, User]: UnwindSafe + RefUnwindSafe);
    implement!([Client, Event, PendingLogin, blocking::Client]: Clone);
    implement!([Account, Usage, User]: Clone + Eq + Serialize);
    implement!([User]: DeserializeOwned);
    implement!([Notice]: Clone + Eq + Display);
    implement!([Error]: std::error::Error);
    implement!([Events]: Stream<Item = Event>);
    implement!([blocking::Events]: Iterator<Item = Event>);
    implement!([blocking::Client]: From<Client>);
}

mod json {
    use doorbell_protocol::api;
    use doorbell_protocol::socket::{ActionKind, ClientFrame, ServerFrame};
    use serde::Serialize;
    use serde::de::DeserializeOwned;
    use serde_json::{Value, json};

    const TIME: &str = "2026-01-31T12:00:00Z";

    /// Reads the JSON as a `T`, and writes it again.
    fn rewritten<T: Serialize + DeserializeOwned>(json: &Value) -> Result<Value, String> {
        T::deserialize(json).and_then(serde_json::to_value).map_err(|error| error.to_string())
    }

    #[track_caller]
    fn becomes<T: Serialize + DeserializeOwned>(read: Value, written: Value) {
        assert_eq!(rewritten::<T>(&read), Ok(written));
    }

    #[track_caller]
    fn same<T: Serialize + DeserializeOwned>(json: Value) {
        becomes::<T>(json.clone(), json);
    }

    /// Like `same`, but the objects at these JSON pointers are `#[non_exhaustive]`, and may grow.
    #[track_caller]
    fn kept<T: Serialize + DeserializeOwned>(json: Value, growing: &[&str]) {
        let written = rewritten::<T>(&json).map(|mut written| {
            for pointer in growing {
                if let Some(Value::Object(fields)) = written.pointer_mut(pointer) {
                    fields.retain(|name, _| json.pointer(&format!("{pointer}/{name}")).is_some());
                }
            }
            written
        });
        assert_eq!(written, Ok(json));
    }

    fn device() -> Value {
        json!({"name": "laptop", "os": "Linux", "client": "acme 1.2"})
    }

    fn user() -> Value {
        json!({"id": "u1", "email": "ada@example.com", "name": null})
    }

    #[test]
    fn the_bodies_of_a_login_are_unchanged() {
        let start = json!({"fingerprint_id": "f", "device": device(), "accepts_proof": true});
        kept::<api::StartLogin>(start, &["/device"]);
        becomes::<api::StartLogin>(
            json!({"fingerprint_id": "f"}),
            json!({"fingerprint_id": "f", "device": null, "accepts_proof": false}),
        );
        kept::<api::Device>(json!({"name": null, "os": null, "client": null}), &[""]);
        same::<api::LoginStarted>(json!({
            "fingerprint_id": "f", "fingerprint_hash": "h", "login_url": "https://a.example/login",
            "user_code": "WDJB-MJHT", "expires_in": 300, "interval": 5, "proof_required": true,
        }));
        for proof in [json!("p"), json!(null)] {
            let wait = json!({"fingerprint_id": "f", "fingerprint_hash": "h", "proof": proof});
            same::<api::WaitForLogin>(wait);
        }
        same::<api::LoginResult>(json!({"message": "Welcome", "user": {
            "id": "u1", "email": "ada@example.com", "name": "Ada", "auth_token": "dbst_a",
            "fingerprint_id": "f", "fingerprint_hash": "h",
        }}));
        for code in ["denied", "expired", "unknown"] {
            same::<api::LoginResult>(json!({"message": "No", "code": code}));
        }
    }

    #[test]
    fn the_bodies_of_an_account_are_unchanged() {
        same::<api::Me>(json!({
            "user": user(), "plan": "free", "features": [], "usage": 1, "limit": 3, "remaining": 2,
            "resets_at": TIME,
        }));
        same::<api::Me>(json!({
            "user": user(), "plan": "pro", "features": ["fast"], "usage": 1, "limit": 3,
            "remaining": 2, "resets_at": TIME, "included": 2, "upgrade_url": "https://a.example",
        }));
        let sessions = json!({"sessions": [{
            "id": "s1", "kind": "terminal", "device": device(), "address": "192.0.2.1",
            "created_at": TIME, "last_used_at": TIME, "current": true,
        }]});
        kept::<api::Sessions>(sessions, &["/sessions/0", "/sessions/0/device"]);
        same::<api::Jwt>(json!({"access_token": "a.b.c", "expires_in": 900}));
        same::<api::Problem>(
            json!({"title": "Forbidden", "status": 403, "detail": "No", "code": "forbidden"}),
        );
        kept::<doorbell_client::User>(user(), &[""]);
    }

    #[test]
    fn a_terminals_frames_are_unchanged() {
        let action = |data| json!({"type": "action", "txid": 1, "data": data});
        same::<ClientFrame>(json!({"type": "ping", "txid": 1}));
        for kind in ["login", "login-status-request", "init", "usage", "clear-auth-token"] {
            same::<ClientFrame>(action(json!({"type": kind})));
        }
        let full = json!({
            "type": "login", "fingerprintId": "f", "fingerprintHash": "h", "authToken": "dbst_a",
            "device": device(), "acceptsProof": true, "proof": "p",
        });
        kept::<ClientFrame>(action(full), &["/data/device"]);
        becomes::<ActionKind>(json!("login-code-request"), json!("login"));
    }

    #[test]
    fn the_servers_frames_are_unchanged() {
        same::<ServerFrame>(json!({"type": "ack", "txid": 1, "success": true}));
        same::<ServerFrame>(json!({"type": "ack", "success": false, "error": "No"}));
        for data in [
            json!({
                "type": "login-code-response", "fingerprintId": "f", "fingerprintHash": "h",
                "loginUrl": "https://a.example/login", "userCode": "WDJB-MJHT", "expiresIn": 300,
                "interval": 5, "proofRequired": true,
            }),
            json!({"type": "auth-result", "message": "Welcome", "user": {
                "id": "u1", "email": "ada@example.com", "name": "Ada", "authToken": "dbst_a",
                "fingerprintId": "f", "fingerprintHash": "h",
            }}),
            json!({"type": "auth-result", "message": "No", "code": "denied"}),
            json!({"type": "proof-required", "message": "Type the code"}),
            json!({
                "type": "init-response", "usage": 1, "limit": 3, "subscription_active": false,
                "next_quota_reset": TIME, "session_credits_used": 0, "plan": "free", "features": [],
            }),
            json!({
                "type": "usage-response", "usage": 1, "limit": 3, "subscription_active": true,
                "next_quota_reset": TIME, "session_credits_used": 1, "plan": "pro",
                "features": ["fast"], "included": 2,
            }),
            json!({"type": "session-revoked", "message": "Signed out"}),
            json!({"type": "action-error", "message": "No", "code": "forbidden"}),
            json!({"type": "action-error", "message": "No", "code": "too_slow", "retryAfter": 5}),
        ] {
            same::<ServerFrame>(json!({"type": "action", "data": data}));
        }
    }

    #[test]
    fn what_a_later_version_adds_is_still_read() {
        becomes::<api::LoginFailure>(json!("not-yet-named"), json!("unknown"));
        becomes::<ActionKind>(json!("not-yet-named"), json!("unknown"));
        becomes::<ServerFrame>(json!({"type": "not-yet-named"}), json!({"type": "unknown"}));
        becomes::<ServerFrame>(
            json!({"type": "action", "data": {"type": "not-yet-named", "size": 1}}),
            json!({"type": "action", "data": {"type": "unknown"}}),
        );
        becomes::<ClientFrame>(
            json!({"type": "action", "txid": 1, "extra": 1, "data": {"type": "init", "extra": 1}}),
            json!({"type": "action", "txid": 1, "data": {"type": "init"}}),
        );
    }
}
