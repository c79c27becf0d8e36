//! JWT access tokens (RFC 9068).

use doorbell_protocol::api::{Allowance, Jwt};
use jsonwebtoken::{Header, Validation};
use serde::{Deserialize, Serialize};

use super::{Caller, Credential};
use crate::base::clock::Time;
use crate::base::error::{Error, OrFault, Result};
use crate::base::random;
use crate::identity::Identity;
use crate::platform::keys::signing;

const TYPE: &str = "at+jwt";
/// The `client_id` of a session that no OAuth client started.
pub const OWN_CLIENT: &str = "doorbell";

#[derive(Serialize, Deserialize)]
pub struct Claims {
    iss: String,
    aud: String,
    sub: String,
    client_id: String,
    pub iat: i64,
    pub exp: i64,
    jti: String,
    pub sid: String,
    email: String,
    plan: String,
    features: Vec<String>,
}

pub fn audience(identity: &Identity) -> &str {
    identity.config.jwt.audience.as_deref().unwrap_or(&identity.origin)
}

/// The JWT never outlives what it was traded for.
pub async fn issue(
    identity: &Identity,
    caller: &Caller,
    allowance: Allowance,
    now: Time,
) -> Result<Jwt> {
    if caller.credential == Credential::Jwt {
        return Err(Error::forbidden(
            "A JWT can't be traded for another. Send a session token or an API token.",
        ));
    }
    let expires_at = caller.expires_at.min(now + identity.config.jwt.lifetime);
    let claims = Claims {
        iss: identity.origin.clone(),
        aud: audience(identity).to_owned(),
        sub: caller.user.id.clone(),
        client_id: caller.client_id.as_deref().unwrap_or(OWN_CLIENT).to_owned(),
        iat: now.seconds(),
        exp: expires_at.seconds(),
        jti: random::id("jwt", now)?,
        sid: caller.session_id.clone(),
        email: caller.user.email.clone(),
        plan: allowance.plan,
        features: allowance.features,
    };
    let keys = signing::keyring(identity).await?;
    let key = keys.signer(now)?;
    let mut header = Header::new(key.algorithm);
    header.typ = Some(TYPE.into());
    header.kid.clone_from(&key.jwk.common.key_id);
    let token = jsonwebtoken::encode(&header, &claims, &key.private).or_fault("sign a JWT")?;
    Ok(Jwt { access_token: token.into(), expires_in: claims.exp.abs_diff(claims.iat) })
}

pub(super) async fn verify(identity: &Identity, token: &str, now: Time) -> Result<Option<Claims>> {
    let header = jsonwebtoken::decode_header(token).ok();
    let Some(header) = header.filter(|header| header.typ.as_deref() == Some(TYPE)) else {
        return Ok(None);
    };
    let keys = signing::keyring(identity).await?;
    let Some(key) = keys.published(now).find(|key| key.jwk.common.key_id == header.kid) else {
        return Ok(None);
    };
    // The key names the algorithm; the token has no say.
    let mut validation = Validation::new(key.algorithm);
    validation.set_issuer(&[&identity.origin]);
    validation.set_audience(&[audience(identity)]);
    // Checked below, by our own clock.
    validation.validate_exp = false;
    let verified = jsonwebtoken::decode::<Claims>(token, &key.public, &validation).ok();
    Ok(verified.map(|token| token.claims).filter(|claims| now.seconds() < claims.exp))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn what_our_key_signed_as_another_type_is_no_access_token() {
        let (_folder, identity) = Identity::for_test().await;
        signing::prepare(&identity).await.unwrap();
        let (keys, now) = (signing::keyring(&identity).await.unwrap(), identity.now());
        let key = keys.signer(now).unwrap();
        let claims = serde_json::json!({
            "iss": identity.origin, "aud": identity.origin,
            "iat": now.seconds(), "exp": now.seconds() + 60,
            "sub": "", "client_id": "", "jti": "", "sid": "", "email": "",
            "plan": "", "features": [],
        });
        for (typ, is_accepted) in [(Some(TYPE), true), (Some("JWT"), false), (None, false)] {
            let mut header = Header::new(key.algorithm);
            header.typ = typ.map(String::from);
            header.kid.clone_from(&key.jwk.common.key_id);
            let token = jsonwebtoken::encode(&header, &claims, &key.private).unwrap();
            assert_eq!(
                verify(&identity, &token, now).await.unwrap().is_some(),
                is_accepted,
                "{typ:?}"
            );
        }
    }
}
