//! Authenticator apps (RFC 6238: SHA-1, six digits, 30 seconds).

use data_encoding::BASE32_NOPAD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::after_removing;
use super::changes::before_adding;
use crate::base::clock::Time;
use crate::base::code::as_typed;
use crate::base::context::{BrowserContext, RequestContext};
use crate::base::error::{Error, Refusal, Result};
use crate::base::random;
use crate::identity::Identity;
use crate::identity::sessions::{Browser, Requirement};
use crate::platform::db::{Tx, sql};
use crate::platform::flows::{self, Flow};

const NAME: &str = "authenticator app";

/// A key that is shown and not yet confirmed.
#[derive(Serialize, Deserialize)]
pub struct Setup {
    session_id: String,
    key: [u8; 20],
}

impl Flow for Setup {
    const KIND: &'static str = "authenticator setup";
}

impl Setup {
    pub async fn start(
        identity: &Identity,
        ctx: &BrowserContext,
        browser: &Browser,
    ) -> Result<String> {
        browser.check(identity, Requirement::Enrolment, ctx.request.now)?;
        flows::start(
            identity,
            ctx,
            Self { session_id: browser.session_id.clone(), key: random::bytes()? },
        )
        .await
    }

    pub async fn read(
        identity: &Identity,
        ctx: &BrowserContext,
        browser: &Browser,
        flow: &str,
    ) -> Result<Self> {
        let setup: Self = flows::read(identity, ctx, flow).await?;
        if setup.session_id == browser.session_id { Ok(setup) } else { Err(Refusal::Stale.into()) }
    }

    /// The key for typing, in groups of four.
    pub fn typed_key(&self) -> String {
        let key = BASE32_NOPAD.encode(&self.key);
        key.as_bytes().chunks(4).map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
    }

    /// What the QR code holds.
    pub fn uri(&self, product: &str, email: &str) -> String {
        let [issuer, account] =
            [product, email].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
        format!(
            "otpauth://totp/{issuer}:{account}?secret={}&issuer={issuer}",
            BASE32_NOPAD.encode(&self.key)
        )
    }
}

/// Gives the recovery codes, if this is the account's first factor.
pub async fn confirm(
    identity: &Identity,
    ctx: &BrowserContext,
    browser: &Browser,
    flow: &str,
    typed: &str,
) -> Result<Vec<String>> {
    let setup = Setup::read(identity, ctx, browser, flow).await?;
    let step = step_of(&setup.key, typed, ctx.request.now).ok_or(Refusal::WrongCode)?;
    let (tx, account) = browser.begin(identity, Requirement::Enrolment, ctx.request.now).await?;
    flows::take::<Setup>(identity, &tx, ctx, flow).await?;
    let recovery_codes =
        before_adding(identity, &tx, &ctx.request, browser, &account, NAME).await?;
    sql!(
        "INSERT INTO authenticator_apps VALUES ($1, $2, $3)
         ON CONFLICT (account_id) DO UPDATE SET sealed = $2, last_step = $3",
        account.id,
        identity.vault.seal(&sealed_for(&account.id), &setup.key)?,
        step,
    )
    .run(&tx)
    .await?;
    tx.commit().await?;
    Ok(recovery_codes)
}

/// A code works once, and so do none from before it.
pub(super) async fn spend(
    identity: &Identity,
    tx: &Tx<'_>,
    account_id: &str,
    typed: &str,
    now: Time,
) -> Result<bool> {
    let sealed = sql!("SELECT sealed FROM authenticator_apps WHERE account_id = $1", account_id)
        .optional::<Vec<u8>>(tx)
        .await?;
    let Some(sealed) = sealed else { return Ok(false) };
    let Some(step) = step_of(&identity.vault.open(&sealed_for(account_id), &sealed)?, typed, now)
    else {
        return Ok(false);
    };
    let advance = sql!(
        "UPDATE authenticator_apps SET last_step = $2 WHERE account_id = $1 AND last_step < $2",
        account_id,
        step
    );
    Ok(advance.run(tx).await? == 1)
}

pub async fn remove(identity: &Identity, ctx: &RequestContext, browser: &Browser) -> Result<()> {
    let (tx, account) = browser.begin(identity, Requirement::RecentSignIn, ctx.now).await?;
    if sql!("DELETE FROM authenticator_apps WHERE account_id = $1", account.id).run(&tx).await? == 0
    {
        return Err(Error::not_found("No authenticator app is set up."));
    }
    after_removing(identity, &tx, ctx, &account, NAME).await?;
    Ok(tx.commit().await?)
}

/// Ties the ciphertext to its row, so that it can't be moved to another account.
fn sealed_for(account_id: &str) -> String {
    format!("authenticator key of {account_id}")
}

/// The time step that a code belongs to: this one, or one to either side.
fn step_of(key: &[u8; 20], typed: &str, now: Time) -> Option<i64> {
    let totp = totp_rs::Builder::new().with_secret(key.to_vec()).with_skew(1).build().ok()?;
    totp.check(&as_typed(typed), now.seconds().try_into().ok()?)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vectors_of_rfc_6238_are_accepted_only_near_their_time() {
        let step =
            |code, second| step_of(b"12345678901234567890", code, Time::from_seconds(second));
        let vectors = [
            (59, "287082"),
            (1111111109, "081804"),
            (1111111111, "050471"),
            (1234567890, "005924"),
            (2000000000, "279 037"),
            (20000000000, "353130"),
        ];
        for (second, code) in vectors {
            assert_eq!([step(code, second), step(code, second + 30)], [Some(second / 30); 2]);
            assert_eq!(step(code, second + 60), None);
        }
    }
}
