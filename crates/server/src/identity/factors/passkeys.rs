//! Passkeys: discoverable WebAuthn credentials that verify their holder.

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use webauthn_rs::prelude::{
    Credential, DiscoverableAuthentication, Passkey, PasskeyRegistration, PublicKeyCredential, Url,
    Uuid, Webauthn, WebauthnBuilder,
};

use super::changes::before_adding;
use crate::base::clock::Time;
use crate::base::context::BrowserContext;
use crate::base::error::{Error, OrFault, Refusal, Result};
use crate::base::text::label;
use crate::identity::Identity;
use crate::identity::accounts::{self, Account};
use crate::identity::sessions::{Browser, Requirement};
use crate::platform::db::{Source, Tx, record, sql};
use crate::platform::flows::{self, Flow};
use crate::platform::keys::hash;

const MAX: usize = 20;

record! {
    #[derive(Serialize)]
    pub struct Listed {
        pub id: String,
        pub name: String,
        pub created_at: Time,
    }
}

/// What the page's script hands to the browser, and the flow that awaits the answer.
#[derive(Serialize)]
pub struct Challenge {
    challenge: String,
    options: Value,
}

/// The browser's answer to a [`Challenge`].
pub struct Assertion<'a> {
    pub challenge: &'a str,
    pub credential: &'a str,
}

#[derive(Serialize, Deserialize)]
struct Registering {
    session_id: String,
    state: PasskeyRegistration,
}

impl Flow for Registering {
    const KIND: &'static str = "passkey registration";
}

impl Flow for DiscoverableAuthentication {
    const KIND: &'static str = "passkey challenge";
}

pub fn refusal() -> Refusal {
    Refusal::Invalid("That passkey was not accepted. Try again, or use another way.".into())
}

/// Passkeys belong to a host name, so a bare IP address has none.
pub fn are_possible(identity: &Identity) -> bool {
    Url::parse(&identity.origin).is_ok_and(|origin| origin.domain().is_some())
}

fn relying_party(identity: &Identity) -> Result<Webauthn> {
    let origin = Url::parse(&identity.origin).or_fault("read `public_url`")?;
    let host = origin.domain().ok_or_else(|| {
        Error::forbidden("Passkeys need a host name, and this server's address has none.")
    })?;
    WebauthnBuilder::new(host, &origin)
        .and_then(|builder| builder.rp_name(&identity.config.name).build())
        .or_fault("set up passkeys")
}

fn user_handle(account_id: &str) -> Uuid {
    Uuid::from_bytes(hash(account_id).first_chunk().copied().unwrap_or_default())
}

pub async fn list(source: &impl Source, account_id: &str) -> Result<Vec<Listed>> {
    Ok(sql!(
        "SELECT id, name, created_at FROM passkeys WHERE account_id = $1 ORDER BY created_at",
        account_id
    )
    .all(source)
    .await?)
}

/// Merges our choices into the library's options.
fn options(library: impl Serialize, ours: Value) -> Result<Value> {
    let mut options = serde_json::to_value(library).or_fault("encode passkey options")?;
    if let (Value::Object(options), Value::Object(ours)) = (&mut options, ours) {
        options.extend(ours);
    }
    Ok(options)
}

async fn descriptors(identity: &Identity, account_id: &str) -> Result<Vec<Value>> {
    Ok(list(&identity.db, account_id)
        .await?
        .iter()
        .map(|passkey| json!({"type": "public-key", "id": passkey.id}))
        .collect())
}

pub async fn start_registration(
    identity: &Identity,
    ctx: &BrowserContext,
    browser: &Browser,
) -> Result<Challenge> {
    browser.check(identity, Requirement::Enrolment, ctx.request.now)?;
    let Account { id, email, name, .. } = &browser.account;
    let started = relying_party(identity)?.start_passkey_registration(
        user_handle(id),
        email,
        name.as_ref().unwrap_or(email),
        None,
    );
    let (challenge, state) = started.or_fault("start a passkey")?;
    let ours = json!({
        "excludeCredentials": descriptors(identity, id).await?,
        "authenticatorSelection": {
            "residentKey": "required",
            "requireResidentKey": true,
            "userVerification": "required",
        },
    });
    let flow =
        flows::start(identity, ctx, Registering { session_id: browser.session_id.clone(), state })
            .await?;
    Ok(Challenge { challenge: flow, options: options(challenge.public_key, ours)? })
}

/// Gives the recovery codes, if this is the account's first factor.
pub async fn register(
    identity: &Identity,
    ctx: &BrowserContext,
    browser: &Browser,
    response: &Assertion<'_>,
    name: &str,
) -> Result<Vec<String>> {
    let (tx, account) = browser.begin(identity, Requirement::Enrolment, ctx.request.now).await?;
    let Registering { session_id, state } =
        flows::take(identity, &tx, ctx, response.challenge).await?;
    if session_id != browser.session_id {
        return Err(Refusal::Stale.into());
    }
    if list(&tx, &account.id).await?.len() >= MAX {
        return Err(Error::conflict(format!(
            "An account can have {MAX} passkeys. Remove one first."
        )));
    }
    let credential = serde_json::from_str(response.credential).map_err(|_| refusal())?;
    let passkey = relying_party(identity)?
        .finish_passkey_registration(&credential, &state)
        .map_err(|_| refusal())?;
    let name = label(name).unwrap_or_else(|| ctx.device.to_string());

    let recovery_codes =
        before_adding(identity, &tx, &ctx.request, browser, &account, &format!("passkey: {name}"))
            .await?;
    let insert = sql!(
        "INSERT INTO passkeys (id, account_id, name, credential, created_at)
         VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
        BASE64URL_NOPAD.encode(passkey.cred_id()),
        account.id,
        name,
        serde_json::to_string(&passkey).or_fault("encode a passkey")?,
        ctx.request.now,
    );
    if insert.run(&tx).await? == 0 {
        return Err(Error::conflict("That passkey is already in use here."));
    }
    tx.commit().await?;
    Ok(recovery_codes)
}

/// Asks for a passkey of this account, or for any.
pub async fn challenge(
    identity: &Identity,
    ctx: &BrowserContext,
    account_id: Option<&str>,
) -> Result<Challenge> {
    let (challenge, state) = relying_party(identity)?
        .start_discoverable_authentication()
        .or_fault("ask for a passkey")?;
    let allowed = match account_id {
        Some(account_id) => descriptors(identity, account_id).await?,
        None => Vec::new(),
    };
    let options = options(challenge.public_key, json!({"allowCredentials": allowed}))?;
    Ok(Challenge { challenge: flows::start(identity, ctx, state).await?, options })
}

/// Uses up the challenge. If the answer is right, gives the passkey's account, locked.
pub async fn verify(
    identity: &Identity,
    tx: &Tx<'_>,
    ctx: &BrowserContext,
    assertion: &Assertion<'_>,
) -> Result<Option<Account>> {
    let state: DiscoverableAuthentication =
        flows::take(identity, tx, ctx, assertion.challenge).await?;
    let Ok(credential) = serde_json::from_str::<PublicKeyCredential>(assertion.credential) else {
        return Ok(None);
    };
    let id = BASE64URL_NOPAD.encode(credential.get_credential_id());
    let Some(owner) =
        sql!("SELECT account_id FROM passkeys WHERE id = $1", id).optional::<String>(tx).await?
    else {
        return Ok(None);
    };
    let account = accounts::try_lock(tx, &owner).await?;
    let stored =
        sql!("SELECT credential FROM passkeys WHERE id = $1 AND account_id = $2", id, owner)
            .optional::<String>(tx)
            .await?;
    let Some(stored) = stored else { return Ok(None) };

    let passkey = serde_json::from_str(&stored).or_fault("read a stored passkey")?;
    let mut passkey = as_syncable_as(passkey, &credential);
    let verified = relying_party(identity)?.finish_discoverable_authentication_v2(
        &credential,
        state,
        &passkey,
    );
    let Ok(result) =
        verified.inspect_err(|error| tracing::info!(%error, "a known passkey was refused"))
    else {
        return Ok(None);
    };
    // Keeps the signature counter, which gives a cloned authenticator away.
    passkey.update_credential(&result);
    let updated = serde_json::to_string(&passkey).or_fault("encode a passkey")?;
    sql!("UPDATE passkeys SET credential = $2 WHERE id = $1", id, updated).run(tx).await?;
    Ok(account)
}

/// An update to a phone can make its passkeys syncable, which the library takes for tampering. The
/// flag is covered by the signature that is checked next.
fn as_syncable_as(passkey: Passkey, response: &PublicKeyCredential) -> Passkey {
    const FLAGS_AT: usize = 32;
    const BACKUP_ELIGIBLE: u8 = 1 << 3;
    let flags = response.response.authenticator_data.get(FLAGS_AT).copied().unwrap_or(0);
    let mut credential = Credential::from(passkey);
    credential.backup_eligible |= flags & BACKUP_ELIGIBLE != 0;
    credential.into()
}

/// Gives the name that the passkey had.
pub async fn delete(tx: &Tx<'_>, account_id: &str, id: &str) -> Result<String> {
    let delete = sql!(
        "DELETE FROM passkeys WHERE id = $1 AND account_id = $2 RETURNING name",
        id,
        account_id
    );
    delete.optional(tx).await?.ok_or_else(|| Error::not_found("There is no such passkey."))
}
