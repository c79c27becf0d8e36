//! The logins that a socket has started or asked about. It is sent each result once.

use doorbell_protocol::api::LoginFailure;
use doorbell_protocol::socket::{ServerAction, SignedInUser};
use futures_util::future::select_all;

use crate::app::App;
use crate::base::clock::Time;
use crate::base::context::RequestContext;
use crate::base::error::{Refusal, Result};
use crate::http::api::result_of;
use crate::identity::login::{self, Claim, Collection, Waiter};

/// Past this many, the oldest is no longer pushed, and can still be asked about.
const MAX: usize = 16;

#[derive(Default)]
pub struct Logins<'a>(Vec<Followed<'a>>);

struct Followed<'a> {
    claim: Claim,
    /// `None` once the result has been sent.
    waiter: Option<Waiter<'a>>,
    until: Time,
    asked_for_proof: bool,
}

impl<'a> Logins<'a> {
    pub async fn start(
        &mut self,
        app: &'a App,
        ctx: &RequestContext,
        request: login::Request,
    ) -> Result<ServerAction> {
        let started = login::start(app, ctx, request).await?;
        let claim = Claim {
            fingerprint: started.fingerprint_id.clone(),
            secret: started.fingerprint_hash.clone(),
            proof: None,
        };
        self.follow(Followed::new(app, claim, ctx.now + app.config.login.code_ttl));
        Ok(ServerAction::LoginCodeResponse {
            fingerprint_id: started.fingerprint_id,
            fingerprint_hash: started.fingerprint_hash,
            login_url: started.login_url,
            user_code: started.user_code,
            expires_in: started.expires_in,
            interval: started.interval,
            proof_required: started.proof_required,
        })
    }

    pub async fn query(
        &mut self,
        app: &'a App,
        ctx: &RequestContext,
        claim: Claim,
    ) -> Result<Option<ServerAction>> {
        let same = |followed: &&mut Followed<'_>| {
            followed.claim.secret == claim.secret && followed.claim.fingerprint == claim.fingerprint
        };
        if let Some(followed) = self.0.iter_mut().find(same) {
            followed.asked_for_proof = false;
            return followed.poll(app, ctx, &claim).await;
        }
        let mut followed = Followed::new(app, Claim { proof: None, ..claim.clone() }, ctx.now);
        let response = followed.poll(app, ctx, &claim).await?;
        if !matches!(
            response,
            Some(ServerAction::AuthResult { code: Some(LoginFailure::Unknown), .. })
        ) {
            self.follow(followed);
        }
        Ok(response)
    }

    fn follow(&mut self, followed: Followed<'a>) {
        if self.0.len() == MAX {
            self.0.remove(0);
        }
        self.0.reserve_exact(1);
        self.0.push(followed);
    }

    pub async fn changed(&mut self, now: Time) {
        let waits = self.0.iter_mut().filter_map(|followed| {
            Some(Box::pin(followed.waiter.as_mut()?.wait(now.until(followed.until))))
        });
        match waits.collect::<Vec<_>>() {
            waits if waits.is_empty() => std::future::pending().await,
            waits => select_all(waits).await.0,
        }
    }

    pub async fn updates(
        &mut self,
        app: &App,
        ctx: &RequestContext,
        updates: &mut Vec<ServerAction>,
    ) -> Result<()> {
        for followed in &mut self.0 {
            updates.extend(followed.poll(app, ctx, &followed.claim.clone()).await?);
        }
        Ok(())
    }
}

impl<'a> Followed<'a> {
    fn new(app: &'a App, claim: Claim, until: Time) -> Self {
        Self { waiter: Some(Waiter::new(app, &claim.secret)), claim, until, asked_for_proof: false }
    }

    async fn poll(
        &mut self,
        app: &App,
        ctx: &RequestContext,
        claim: &Claim,
    ) -> Result<Option<ServerAction>> {
        if self.waiter.is_none() {
            return Ok(None);
        }
        match login::collect(app, ctx, claim).await? {
            Collection::Pending { until } => {
                self.until = until;
                Ok(None)
            }
            Collection::NeedsProof { until } => {
                self.until = until;
                let is_news = !std::mem::replace(&mut self.asked_for_proof, true);
                Ok(is_news.then(|| ServerAction::ProofRequired {
                    message: Refusal::ProofRequired.to_string(),
                }))
            }
            Collection::WrongProof => {
                self.asked_for_proof = true;
                Err(Refusal::WrongProof.into())
            }
            Collection::Decided(outcome) => {
                self.waiter = None;
                let result = result_of(outcome, claim.clone());
                Ok(Some(ServerAction::AuthResult {
                    user: result.user.map(SignedInUser::from),
                    message: result.message,
                    code: result.code,
                }))
            }
        }
    }
}
