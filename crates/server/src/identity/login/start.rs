//! Starting a login.

use std::time::Duration;

use doorbell_protocol::api::{Device, LoginStarted};
use doorbell_protocol::text::is_unprintable;

use super::link_token::LinkToken;
use super::{id_of, user_code, user_code_hash};
use crate::app::App;
use crate::base::clock::Time;
use crate::base::context::{RequestContext, label};
use crate::base::error::{Error, Refusal, Result};
use crate::base::random;
use crate::platform::db::{Query, sql};
use crate::platform::keys::{hash, signing};
use crate::platform::limits;

pub const POLL_INTERVAL: Duration = Duration::from_secs(5);

pub struct Request {
    pub fingerprint: String,
    pub device: Device,
    pub accepts_proof: bool,
    /// Set for the device grant alone.
    pub client_id: Option<String>,
}

/// The insert of a login, waiting for a shared commit.
pub struct NewLogin(Query);

pub fn valid_fingerprint(fingerprint: &str) -> Result<&str> {
    if (1..=256).contains(&fingerprint.chars().count()) && !fingerprint.contains(is_unprintable) {
        return Ok(fingerprint);
    }
    Err(Error::invalid(
        "`fingerprint_id` (`fingerprintId` on the socket) must be 1 to 256 printable characters.",
    ))
}

pub async fn start(app: &App, ctx: &RequestContext, request: Request) -> Result<LoginStarted> {
    let fingerprint = valid_fingerprint(&request.fingerprint)?;
    let settings = &app.config.login;
    if settings.browser_proof && !request.accepts_proof {
        return Err(Refusal::ProofUnsupported.into());
    }
    limits::admit_login(app, ctx)?;

    let Device { name, os, client, .. } = &request.device;
    let [name, os, client] = [name, os, client].map(|text| text.as_deref().and_then(label));
    let expires_at = ctx.now + settings.code_ttl;
    // Two logins may draw the same user code; the second draws again.
    for _ in 0..5 {
        let secret = random::token("")?;
        let id = id_of(&secret);
        let user_code = user_code(app, id);
        let insert = sql!(
            "INSERT INTO logins (id, secret_hash, user_code_hash, client_id, fingerprint,
                                 device_name, device_os, device_client, address,
                                 needs_proof, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
             ON CONFLICT DO NOTHING RETURNING 1",
            id,
            hash(secret.expose()),
            user_code_hash(app, user_code),
            request.client_id,
            fingerprint,
            name,
            os,
            client,
            ctx.ip,
            settings.browser_proof,
            ctx.now,
            expires_at,
        );
        if app.new_logins.submit(NewLogin(insert)).await? {
            let link_token = sign(app, ctx.now, id, expires_at, fingerprint).await?;
            return Ok(LoginStarted {
                fingerprint_id: request.fingerprint,
                fingerprint_hash: secret,
                login_url: format!("{}/login?auth_code={link_token}", app.origin),
                user_code: user_code.to_string(),
                expires_in: settings.code_ttl.as_secs(),
                interval: POLL_INTERVAL.as_secs(),
                proof_required: settings.browser_proof,
            });
        }
    }
    Err(Error::Busy)
}

pub(super) async fn sign(
    app: &App,
    now: Time,
    id: i64,
    expires_at: Time,
    fingerprint: &str,
) -> Result<String> {
    let keys = signing::keyring(app).await?;
    let key = keys.signer(now)?;
    Ok(LinkToken::sign(key.id as u8, &key.link_tokens, id, expires_at, fingerprint).encode())
}

/// Says of each login whether it was saved.
pub async fn save_all(app: &App, logins: Vec<NewLogin>) -> Result<Vec<bool>> {
    let tx = app.db.begin().await?;
    let inserted =
        tx.first_of_each::<i64>(logins.into_iter().map(|login| login.0).collect()).await?;
    tx.commit().await?;
    Ok(inserted.iter().map(Option::is_some).collect())
}
