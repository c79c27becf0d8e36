//! A terminal's login: `Pending` → `Approved` → `Collected`, or `Denied`, or `Expired`.
//! Each step is one conditional write, so two racing requests can't both win.

mod collect;
mod decide;
mod link_token;
mod start;

use std::net::IpAddr;

use doorbell_protocol::Secret;
use doorbell_protocol::api::Device;

pub use collect::{Claim, Collection, Exchange, Waiter, collect, exchange};
pub use decide::{Decision, Link, decide, find_by_user_code, open_link};
pub use start::{NewLogin, POLL_INTERVAL, Request, save_all, start, valid_fingerprint};

use crate::app::App;
use crate::base::clock::Time;
use crate::base::code::Code;
use crate::base::error::Result;
use crate::platform::db::{Source, Topic, Tx, record, sql};
use crate::platform::keys::hash;

record! {
    pub struct Login {
        id: i64,
        secret_hash: [u8; 32],
        /// Set for the device grant alone.
        pub client_id: Option<String>,
        fingerprint: String,
        pub device: Device,
        pub ip: Option<IpAddr>,
        pub needs_proof: bool,
        state: String,
        account_id: Option<String>,
        approving_session: Option<String>,
        pub created_at: Time,
        expires_at: Time,
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State<'a> {
    Pending,
    Approved { by: &'a str },
    Collected { by: &'a str },
    Denied,
    Expired,
}

impl Login {
    async fn load(source: &impl Source, id: i64) -> Result<Option<Self>> {
        let select = sql!(
            "SELECT id, secret_hash, client_id, fingerprint,
                    device_name, device_os, device_client, address,
                    needs_proof, state, account_id, approving_session, created_at, expires_at
             FROM logins WHERE id = $1",
            id
        );
        Ok(select.optional(source).await?)
    }

    pub fn state(&self, now: Time) -> State<'_> {
        match (self.state.as_str(), self.account_id.as_deref()) {
            ("denied", _) => State::Denied,
            ("collected", Some(by)) => State::Collected { by },
            ("approved", Some(by)) if now < self.expires_at => State::Approved { by },
            ("pending", _) if now < self.expires_at => State::Pending,
            // Past its time, or 'void': its approval was taken back.
            _ => State::Expired,
        }
    }

    pub fn user_code(&self, app: &App) -> Code {
        user_code(app, self.id)
    }

    fn proof(&self, app: &App) -> Code {
        Code::from_digest(&app.vault.digest("browser proof", &[&self.secret_hash]))
    }

    /// The proof, for the eyes of the browser that approved and no other.
    pub fn proof_for(&self, app: &App, session_id: &str, now: Time) -> Option<Code> {
        let is_awaited = self.needs_proof && matches!(self.state(now), State::Approved { .. });
        (is_awaited && self.approving_session.as_deref() == Some(session_id))
            .then(|| self.proof(app))
    }
}

/// A login's id is the start of its secret's hash, so a terminal's login needs no second index.
fn id_of(secret: &Secret) -> i64 {
    i64::from_be_bytes(hash(secret.expose()).first_chunk().copied().unwrap_or_default())
}

/// Derived, so that the page can show it though the database holds only its keyed hash.
fn user_code(app: &App, id: i64) -> Code {
    Code::from_digest(&app.vault.digest("user code", &[&id.to_be_bytes()]))
}

fn user_code_hash(app: &App, code: Code) -> [u8; 32] {
    app.vault.digest("user code hash", &[code.as_bytes()])
}

/// Voids an account's logins that are approved, `by` one session or any, and not yet collected.
pub async fn void_approved(tx: &Tx<'_>, account_id: &str, by: Option<&str>) -> Result<()> {
    let void = sql!(
        "UPDATE logins SET state = 'void' WHERE account_id = $1 AND state = 'approved'
         AND approving_session = COALESCE($2, approving_session) RETURNING id",
        account_id,
        by,
    );
    void.all(tx).await?.into_iter().for_each(|id| tx.announce(Topic::login(id)));
    Ok(())
}
