//! Waiting for a login's outcome: pushed over a socket, or by long polls where that fails.

use std::time::Duration;

use doorbell_protocol::api::{LoginFailure, LoginResult, WaitForLogin};
use doorbell_protocol::socket::{ActionKind, ClientAction, ServerAction};
use tokio::time::{Instant, sleep, sleep_until};

use super::PendingLogin;
use crate::identity::Grant;
use crate::net::{self, Backoff, Socket};
use crate::store::SavedLogin;
use crate::{Client, Error, Secret, User};

/// How long the server holds a poll open.
const POLL_HELD: Duration = Duration::from_secs(25);
const SHORTEST_POLL: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// How long the server gets to come back, even when our countdown has run out.
const LEAST_PATIENCE: Duration = Duration::from_secs(15);
/// Fewer in a row are a restart or a hiccup, and not worth a word.
const FAILURES_IN_AN_OUTAGE: u32 = 4;

impl Client {
    /// Ends with the server's decision, or with the network's error once the login's time is up.
    pub(super) async fn collect(
        &self,
        login: &PendingLogin,
        proof: Option<&Secret>,
        tell_of_outage: impl Fn(Error),
    ) -> Result<Grant, Error> {
        let began = Instant::now();
        let mut failures = 0_u32;
        let mut backoff = Backoff::up_to(LONGEST_PAUSE);
        // A proof follows the approval, so there is nothing left to be pushed.
        let mut try_socket = proof.is_none();
        loop {
            let round = Instant::now();
            if try_socket {
                match self.await_push(&login.saved).await {
                    // Something on the way blocks sockets, and a held poll is just as prompt.
                    Err(Error::UnexpectedReply { .. }) => try_socket = false,
                    Err(error) if error.is_transient() => {}
                    decided => return decided,
                }
            }
            match self.poll(&login.saved, proof).await {
                Ok(Some(grant)) => return Ok(grant),
                Ok(None) => {
                    failures = 0;
                    backoff.reset();
                    sleep_until(round + SHORTEST_POLL).await;
                }
                Err(error) => {
                    let too_late = login.expires_in().is_zero() && began.elapsed() > LEAST_PATIENCE;
                    if too_late || !error.is_transient() {
                        return Err(error);
                    }
                    let pause = backoff.after(&error);
                    failures = failures.saturating_add(1);
                    if failures == FAILURES_IN_AN_OUTAGE {
                        tell_of_outage(error);
                    }
                    sleep(pause).await;
                }
            }
        }
    }

    /// `None` while the login is undecided.
    pub(super) async fn poll(
        &self,
        login: &SavedLogin,
        proof: Option<&Secret>,
    ) -> Result<Option<Grant>, Error> {
        let request = WaitForLogin {
            fingerprint_id: login.fingerprint.clone(),
            fingerprint_hash: login.collection_secret.clone(),
            proof: proof.cloned(),
        };
        let reply =
            self.inner.http.post(&login.server, "/v1/logins/wait", &request, POLL_HELD).await?;
        if reply.is_pending() {
            return Ok(None);
        }
        let LoginResult { user, code, .. } = reply.json()?;
        let user =
            user.map(|who| (User::new(&who.id, &who.email, Some(&who.name)), who.auth_token));
        decision(login, user, code).map(Some)
    }

    async fn await_push(&self, login: &SavedLogin) -> Result<Grant, Error> {
        let mut socket = Socket::connect(&self.inner.http, &login.server).await?;
        let request = ClientAction {
            kind: ActionKind::LoginStatusRequest,
            fingerprint_id: Some(login.fingerprint.clone()),
            fingerprint_hash: Some(login.collection_secret.clone()),
            ..ClientAction::default()
        };
        socket.send(request).await?;
        loop {
            match socket.receive().await?.0 {
                ServerAction::AuthResult { user, code, .. } => {
                    let user = user.map(|who| {
                        (User::new(&who.id, &who.email, Some(&who.name)), who.auth_token)
                    });
                    return decision(login, user, code);
                }
                ServerAction::ProofRequired { .. } => return Err(Error::ProofRequired),
                _ => {}
            }
        }
    }
}

fn decision(
    login: &SavedLogin,
    user: Option<(User, Secret)>,
    failure: Option<LoginFailure>,
) -> Result<Grant, Error> {
    match (user, failure) {
        (Some((user, token)), _) if net::is_token(token.expose()) => {
            let (server, fingerprint) = (login.server.clone(), login.fingerprint.clone());
            Ok(Grant { server, user, fingerprint, token })
        }
        (None, Some(LoginFailure::Denied)) => Err(Error::LoginDenied),
        // Our secret is right, so an unknown login is one that expired and was swept away.
        (None, Some(LoginFailure::Expired | LoginFailure::Unknown)) => Err(Error::LoginExpired),
        _ => Err(login.server.unexpected("neither a token nor a reason")),
    }
}
