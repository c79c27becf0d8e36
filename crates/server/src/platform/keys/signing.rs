//! The keys that sign auth codes and JWTs. One signs, the next is already published, and an old
//! one stays until all that it signed has expired.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{DecodingKey, EncodingKey};
use serde::{Deserialize, Serialize};

use super::Vault;
use crate::app::App;
use crate::base::clock::{DAY, MINUTE, Time};
use crate::base::config::{Algorithm, Config};
use crate::base::context::{Actor, RequestContext};
use crate::base::error::{Error, OrFault, Result};
use crate::base::random;
use crate::platform::audit::{self, Action};
use crate::platform::db::{Source, Topic, Tx, record, sql};

record! {
    struct Stored {
        id: i64,
        algorithm: String,
        sealed: Vec<u8>,
        created_at: Time,
        signs_from: Time,
    }
}

#[derive(Serialize, Deserialize)]
struct Material {
    #[serde(rename = "auth_codes")]
    link_tokens: [u8; 32],
    jwt_der: Vec<u8>,
}

pub(crate) struct SigningKey {
    pub id: i64,
    pub link_tokens: Vault,
    pub algorithm: jsonwebtoken::Algorithm,
    pub private: EncodingKey,
    pub public: DecodingKey,
    pub jwk: Jwk,
    created_at: Time,
    signs_from: Time,
    retires_at: Time,
}

/// Oldest first.
pub(crate) struct Keyring(Vec<SigningKey>);

impl Keyring {
    pub fn signer(&self, now: Time) -> Result<&SigningKey> {
        let due = self.0.iter().rfind(|key| key.signs_from <= now);
        // A key made a moment ago by a node whose clock is ahead is due too.
        due.or(self.0.first())
            .ok_or_else(|| Error::Fault("there is no signing key; start the server once".into()))
    }

    pub fn published(&self, now: Time) -> impl Iterator<Item = &SigningKey> {
        self.0.iter().filter(move |key| now < key.retires_at)
    }

    fn next(&self, now: Time) -> Option<&SigningKey> {
        let signer = self.signer(now).ok()?;
        self.0.last().filter(|key| key.id != signer.id)
    }
}

pub(crate) async fn keyring(app: &App) -> Result<Arc<Keyring>> {
    app.signing_keys.get(&app.db.feed, Topic::KEYS, || load(app, &app.db)).await
}

async fn load(app: &App, source: &impl Source) -> Result<Keyring> {
    let stored: Vec<Stored> =
        sql!("SELECT id, algorithm, sealed, created_at, signs_from FROM signing_keys ORDER BY id")
            .all(source)
            .await?;
    // The extra minute is for clocks that differ.
    let longest_life = app.config.login.code_ttl.max(app.config.jwt.lifetime) + MINUTE;
    let ends = stored
        .iter()
        .skip(1)
        .map(|successor| successor.signs_from + longest_life)
        .chain([Time::NEVER]);
    stored
        .iter()
        .zip(ends)
        .map(|(key, retires_at)| open(app, key, retires_at))
        .collect::<Result<_>>()
        .map(Keyring)
}

fn open(app: &App, stored: &Stored, retires_at: Time) -> Result<SigningKey> {
    let material: Material = app.vault.open("signing key", &stored.sealed)?;
    let algorithm = stored.algorithm.parse().or_fault("read a signing key")?;
    let private = match algorithm {
        jsonwebtoken::Algorithm::RS256 => EncodingKey::from_rsa_der(&material.jwt_der),
        _ => EncodingKey::from_ec_der(&material.jwt_der),
    };
    let mut jwk = Jwk::from_encoding_key(&private, algorithm).or_fault("read a signing key")?;
    jwk.common.key_id =
        Some(jwk.thumbprint(ThumbprintHash::SHA256).or_fault("name a signing key")?);
    jwk.common.public_key_use = Some(PublicKeyUse::Signature);
    Ok(SigningKey {
        id: stored.id,
        link_tokens: Vault::new(&material.link_tokens),
        algorithm,
        private,
        public: DecodingKey::from_jwk(&jwk).or_fault("read a signing key")?,
        jwk,
        created_at: stored.created_at,
        signs_from: stored.signs_from,
        retires_at,
    })
}

fn wanted_algorithm(config: &Config) -> jsonwebtoken::Algorithm {
    match config.jwt.algorithm {
        Algorithm::ES256 => jsonwebtoken::Algorithm::ES256,
        Algorithm::RS256 => jsonwebtoken::Algorithm::RS256,
    }
}

fn generate(algorithm: Algorithm) -> Option<Vec<u8>> {
    match algorithm {
        Algorithm::ES256 => Some(
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
                .ok()?
                .to_pkcs8v1()
                .ok()?
                .as_ref()
                .to_vec(),
        ),
        Algorithm::RS256 => {
            let pkcs8 = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).ok()?.as_der().ok()?;
            // jsonwebtoken wants the PKCS #1 key, which follows PKCS #8's fixed header.
            Some(pkcs8.as_ref().get(26..)?.to_vec())
        }
    }
}

async fn add(app: &App, tx: &Tx<'_>, now: Time, signs_from: Time) -> Result<()> {
    let algorithm = app.config.jwt.algorithm;
    let generated = tokio::task::spawn_blocking(move || generate(algorithm)).await.ok().flatten();
    let jwt_der =
        generated.ok_or_else(|| Error::Fault("could not generate a signing key".into()))?;
    let sealed =
        app.vault.seal("signing key", &Material { link_tokens: random::bytes()?, jwt_der })?;
    sql!(
        "INSERT INTO signing_keys
         SELECT COALESCE(MAX(id), 0) + 1, $1, $2, $3, $4 FROM signing_keys",
        format!("{algorithm:?}"),
        sealed,
        now,
        signs_from,
    )
    .run(tx)
    .await?;
    tx.announce(Topic::KEYS);
    Ok(())
}

/// Begins a change to the keys. One node at a time gets past this.
async fn begin(app: &App) -> Result<(Tx<'_>, Keyring)> {
    let tx = app.db.begin().await?;
    sql!("SELECT id FROM root_key").locking().exists(&tx).await?;
    let keys = load(app, &tx).await?;
    Ok((tx, keys))
}

/// How long a scheduled key is published, at least, before it signs.
fn notice(config: &Config) -> Duration {
    DAY.min(config.keys.rotate_every / 2)
}

/// Makes the first key, and switches at once if the settings ask for another algorithm.
pub(crate) async fn prepare(app: &App) -> Result<()> {
    let ctx = RequestContext::local(Actor::System, app.now());
    let (tx, keys) = begin(app).await?;
    match keys.signer(ctx.now) {
        Ok(signer) if signer.algorithm == wanted_algorithm(&app.config) => {}
        Ok(_) => replace_signer(app, &tx, &keys, &ctx, "new algorithm").await?,
        Err(_) => add(app, &tx, ctx.now, ctx.now).await?,
    }
    tx.commit().await?;
    maintain(app, ctx.now).await
}

/// Keeps a next key on the schedule, and deletes retired ones.
pub(crate) async fn maintain(app: &App, now: Time) -> Result<()> {
    let (tx, keys) = begin(app).await?;
    let signer = keys.signer(now)?;
    let due = signer.signs_from + app.config.keys.rotate_every;
    match keys.next(now) {
        None => {
            add(app, &tx, now, due.max(now + notice(&app.config))).await?;
            if signer.created_at < signer.signs_from {
                audit::record(
                    &tx,
                    &RequestContext::local(Actor::System, now),
                    None,
                    Action::KeysRotated,
                    "scheduled",
                )
                .await?;
            }
        }
        Some(next) => {
            // The setting may have changed since the key was made.
            let due = due.max(next.created_at + notice(&app.config)).max(now);
            if due != next.signs_from {
                schedule(&tx, next, due).await?;
            }
        }
    }
    for retired in keys.0.iter().filter(|key| key.retires_at <= now) {
        sql!("DELETE FROM signing_keys WHERE id = $1", retired.id).run(&tx).await?;
        tx.announce(Topic::KEYS);
    }
    Ok(tx.commit().await?)
}

async fn schedule(tx: &Tx<'_>, key: &SigningKey, signs_from: Time) -> Result<()> {
    sql!("UPDATE signing_keys SET signs_from = $2 WHERE id = $1", key.id, signs_from)
        .run(tx)
        .await?;
    tx.announce(Topic::KEYS);
    Ok(())
}

/// Puts the next key to work now. If the keys are `compromised`, all of them are dropped instead.
pub async fn rotate(app: &App, ctx: &RequestContext, compromised: bool) -> Result<()> {
    let (tx, keys) = begin(app).await?;
    if compromised {
        let newest = keys.0.last().map_or(0, |key| key.id);
        replace_signer(app, &tx, &Keyring(Vec::new()), ctx, "compromised").await?;
        sql!("DELETE FROM signing_keys WHERE id <= $1", newest).run(&tx).await?;
    } else {
        replace_signer(app, &tx, &keys, ctx, "by hand").await?;
    }
    Ok(tx.commit().await?)
}

async fn replace_signer(
    app: &App,
    tx: &Tx<'_>,
    keys: &Keyring,
    ctx: &RequestContext,
    why: &str,
) -> Result<()> {
    let next = keys.next(ctx.now);
    if let Some(next) = next {
        schedule(tx, next, ctx.now).await?;
    }
    if next.is_none_or(|next| next.algorithm != wanted_algorithm(&app.config)) {
        add(app, tx, ctx.now, ctx.now).await?;
    }
    add(app, tx, ctx.now, ctx.now + app.config.keys.rotate_every).await?;
    audit::record(tx, ctx, None, Action::KeysRotated, why).await
}

#[derive(Serialize)]
pub struct KeySummary {
    pub kid: Option<String>,
    pub algorithm: String,
    /// `retiring`, `signing` or `next`.
    pub state: &'static str,
    pub created_at: Time,
    pub signs_from: Time,
}

pub async fn list(app: &App, now: Time) -> Result<Vec<KeySummary>> {
    let keys = keyring(app).await?;
    let signer = keys.signer(now)?.id;
    let summary = |key: &SigningKey| KeySummary {
        kid: key.jwk.common.key_id.clone(),
        algorithm: format!("{:?}", key.algorithm),
        state: match key.id.cmp(&signer) {
            std::cmp::Ordering::Less => "retiring",
            std::cmp::Ordering::Equal => "signing",
            std::cmp::Ordering::Greater => "next",
        },
        created_at: key.created_at,
        signs_from: key.signs_from,
    };
    Ok(keys.published(now).map(summary).collect())
}
