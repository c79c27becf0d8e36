//! The keys that sign login links and JWTs. One signs, the next is already published, and an old
//! one stays until all that it signed has expired.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{DecodingKey, EncodingKey};
use serde::{Deserialize, Serialize};

use super::keyring::SigningKey;
use super::{Keyring, Vault};
use crate::base::clock::{DAY, MINUTE, Time};
use crate::base::config::{Algorithm, Config};
use crate::base::context::{Actor, RequestContext};
use crate::base::error::{Error, OrFault, Result};
use crate::base::random;
use crate::platform::Platform;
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

pub(crate) async fn keyring(platform: &Platform) -> Result<Arc<Keyring>> {
    platform.signing_keys.get(&platform.db.feed, Topic::KEYS, || load(platform, &platform.db)).await
}

async fn load(platform: &Platform, source: &impl Source) -> Result<Keyring> {
    let stored: Vec<Stored> =
        sql!("SELECT id, algorithm, sealed, created_at, signs_from FROM signing_keys ORDER BY id")
            .all(source)
            .await?;
    // The extra minute is for clocks that differ.
    let longest_life = platform.config.login.code_ttl.max(platform.config.jwt.lifetime) + MINUTE;
    let ends = stored
        .iter()
        .skip(1)
        .map(|successor| successor.signs_from + longest_life)
        .chain([Time::NEVER]);
    stored
        .iter()
        .zip(ends)
        .map(|(key, retires_at)| open(platform, key, retires_at))
        .collect::<Result<_>>()
        .map(Keyring)
}

fn open(platform: &Platform, stored: &Stored, retires_at: Time) -> Result<SigningKey> {
    let material: Material = platform.vault.open("signing key", &stored.sealed)?;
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

async fn add(platform: &Platform, tx: &Tx<'_>, now: Time, signs_from: Time) -> Result<()> {
    let algorithm = platform.config.jwt.algorithm;
    let generated = tokio::task::spawn_blocking(move || generate(algorithm)).await.ok().flatten();
    let jwt_der =
        generated.ok_or_else(|| Error::Fault("could not generate a signing key".into()))?;
    let sealed =
        platform.vault.seal("signing key", &Material { link_tokens: random::bytes()?, jwt_der })?;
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
async fn begin(platform: &Platform) -> Result<(Tx<'_>, Keyring)> {
    let tx = platform.db.begin().await?;
    sql!("SELECT id FROM root_key").locking().exists(&tx).await?;
    let keys = load(platform, &tx).await?;
    Ok((tx, keys))
}

/// How long a scheduled key is published, at least, before it signs.
fn notice(config: &Config) -> Duration {
    DAY.min(config.keys.rotate_every / 2)
}

/// Makes the first key, and switches at once if the settings ask for another algorithm.
pub(crate) async fn prepare(platform: &Platform) -> Result<()> {
    let ctx = RequestContext::local(Actor::System, platform.now());
    let (tx, keys) = begin(platform).await?;
    match keys.signer(ctx.now) {
        Ok(signer) if signer.algorithm == wanted_algorithm(&platform.config) => {}
        Ok(_) => replace_signer(platform, &tx, &keys, &ctx, "new algorithm").await?,
        Err(_) => add(platform, &tx, ctx.now, ctx.now).await?,
    }
    tx.commit().await?;
    maintain(platform, ctx.now).await
}

/// Keeps a next key on the schedule, and deletes retired ones.
pub(crate) async fn maintain(platform: &Platform, now: Time) -> Result<()> {
    let (tx, keys) = begin(platform).await?;
    let signer = keys.signer(now)?;
    let due = signer.signs_from + platform.config.keys.rotate_every;
    match keys.next(now) {
        None => {
            add(platform, &tx, now, due.max(now + notice(&platform.config))).await?;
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
            let due = due.max(next.created_at + notice(&platform.config)).max(now);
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
pub async fn rotate(platform: &Platform, ctx: &RequestContext, compromised: bool) -> Result<()> {
    let (tx, keys) = begin(platform).await?;
    if compromised {
        let newest = keys.0.last().map_or(0, |key| key.id);
        replace_signer(platform, &tx, &Keyring(Vec::new()), ctx, "compromised").await?;
        sql!("DELETE FROM signing_keys WHERE id <= $1", newest).run(&tx).await?;
    } else {
        replace_signer(platform, &tx, &keys, ctx, "by hand").await?;
    }
    Ok(tx.commit().await?)
}

async fn replace_signer(
    platform: &Platform,
    tx: &Tx<'_>,
    keys: &Keyring,
    ctx: &RequestContext,
    why: &str,
) -> Result<()> {
    let next = keys.next(ctx.now);
    if let Some(next) = next {
        schedule(tx, next, ctx.now).await?;
    }
    if next.is_none_or(|next| next.algorithm != wanted_algorithm(&platform.config)) {
        add(platform, tx, ctx.now, ctx.now).await?;
    }
    add(platform, tx, ctx.now, ctx.now + platform.config.keys.rotate_every).await?;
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

pub async fn list(platform: &Platform, now: Time) -> Result<Vec<KeySummary>> {
    let keys = keyring(platform).await?;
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
