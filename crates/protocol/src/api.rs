//! The JSON bodies of the HTTP routes that a terminal calls.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Secret;

/// How a terminal describes itself. It chooses these words, so they prove nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Device {
    pub name: Option<String>,
    pub os: Option<String>,
    pub client: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct User {
    pub id: String,
    pub email: String,
    pub name: Option<String>,
}

/// The body of `POST /v1/logins`.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct StartLogin {
    /// Labels the device. It is never a credential.
    #[cfg_attr(feature = "openapi", schema(min_length = 1, max_length = 256))]
    pub fingerprint_id: String,
    pub device: Option<Device>,
    #[serde(default)]
    pub accepts_proof: bool,
}

/// The answer to `POST /v1/logins`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct LoginStarted {
    pub fingerprint_id: String,
    /// The collection secret. Only the terminal that asked may ever see it.
    pub fingerprint_hash: Secret,
    pub login_url: String,
    pub user_code: String,
    /// Seconds.
    pub expires_in: u64,
    /// Seconds between polls, for a client that can't be pushed to.
    pub interval: u64,
    /// Whether collecting will need the browser's proof.
    #[serde(default)]
    pub proof_required: bool,
}

/// The body of `POST /v1/logins/wait`.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct WaitForLogin {
    pub fingerprint_id: String,
    pub fingerprint_hash: Secret,
    pub proof: Option<Secret>,
}

/// The 200 answer to `POST /v1/logins/wait`: a user, or a code that says why there is none.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct LoginResult {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Credentials>,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<LoginFailure>,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Credentials {
    pub id: String,
    pub email: String,
    pub name: String,
    pub auth_token: Secret,
    pub fingerprint_id: String,
    pub fingerprint_hash: Secret,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum LoginFailure {
    Denied,
    Expired,
    /// No login has this secret.
    #[serde(other)]
    Unknown,
}

/// A plan, and how much of this period's credit is spent.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Allowance {
    pub plan: String,
    pub features: Vec<String>,
    pub usage: i64,
    /// The most that can be spent this period: the plan's credits, grants and any overage.
    pub limit: i64,
    pub remaining: i64,
    #[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime))]
    pub resets_at: Timestamp,
    /// Present where overage applies: usage past this figure is billed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub included: Option<i64>,
}

/// The answer to `GET /v1/me`, less the fields of its `CreditDetails`.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Me {
    pub user: User,
    #[serde(flatten)]
    pub allowance: Allowance,
    /// The page where this person can pay, if the server sells plans.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upgrade_url: Option<String>,
}

/// The answer to `GET /v1/sessions`.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Sessions {
    pub sessions: Vec<Session>,
}

/// A terminal, a browser or an API token that is signed in.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Session {
    pub id: String,
    /// `terminal`, `browser` or `api_token`.
    pub kind: String,
    /// An API token's name is the device's `name`.
    pub device: Device,
    pub address: Option<String>,
    #[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime))]
    pub created_at: Timestamp,
    #[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime))]
    pub last_used_at: Timestamp,
    /// Whether this is the session that asked.
    pub current: bool,
}

/// The answer to `POST /v1/jwt`.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Jwt {
    pub access_token: Secret,
    /// Seconds.
    pub expires_in: u64,
}

/// An error, as `application/problem+json` (RFC 9457).
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Problem {
    pub title: String,
    pub status: u16,
    /// The cause and the remedy, for people.
    pub detail: String,
    /// Stable, for programs.
    pub code: String,
}

impl Device {
    pub fn new(name: Option<String>, os: Option<String>, client: Option<String>) -> Self {
        Self { name, os, client }
    }
}

impl std::fmt::Display for Device {
    /// `laptop (Linux, acme 1.2)`, leaving out what is unknown.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut known = [&self.name, &self.os, &self.client].into_iter().flatten();
        f.write_str(known.next().map_or("Unnamed device", String::as_str))?;
        match known.map(String::as_str).collect::<Vec<_>>().join(", ").as_str() {
            "" => Ok(()),
            details => write!(f, " ({details})"),
        }
    }
}
