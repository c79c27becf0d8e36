//! An error as callers see it: a status, a stable code and a safe message.

use std::time::Duration;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use doorbell_protocol::api::Problem;
use doorbell_protocol::code;
use serde::Serialize;

use crate::base::error::{Error, Refusal};

pub struct PublicError {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
    /// Seconds.
    pub retry_after: Option<u64>,
}

pub fn whole_seconds(wait: Duration) -> u64 {
    (wait.as_millis().div_ceil(1000) as u64).max(1)
}

impl PublicError {
    pub fn of(error: &Error) -> Self {
        let unavailable = |status, message| Self {
            status,
            code: code::UNAVAILABLE,
            message,
            retry_after: Some(1),
        };
        let refusal = match error {
            Error::Refused(refusal) => refusal,
            Error::Outside { service, .. } => {
                return unavailable(
                    StatusCode::BAD_GATEWAY,
                    format!("{service} isn't answering as it should. Try again in a moment."),
                );
            }
            Error::Db(_) | Error::Busy | Error::Fault(_) => {
                return unavailable(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "The server can't do that just now. Try again in a moment.".into(),
                );
            }
        };
        let (status, code) = match refusal {
            Refusal::Invalid(_) | Refusal::WrongPassword | Refusal::WrongCode | Refusal::Stale => {
                (StatusCode::BAD_REQUEST, code::INVALID_REQUEST)
            }
            Refusal::InvalidToken => (StatusCode::UNAUTHORIZED, code::INVALID_TOKEN),
            Refusal::InvalidServiceKey => (StatusCode::UNAUTHORIZED, code::INVALID_SERVICE_KEY),
            Refusal::Forbidden(_)
            | Refusal::SignedOut
            | Refusal::NeedsRecentSignIn
            | Refusal::NeedsSecondFactor => (StatusCode::FORBIDDEN, code::FORBIDDEN),
            Refusal::NotFound(_) => (StatusCode::NOT_FOUND, code::NOT_FOUND),
            Refusal::Conflict(_) => (StatusCode::CONFLICT, code::CONFLICT),
            Refusal::RateLimited(_) => (StatusCode::TOO_MANY_REQUESTS, code::RATE_LIMITED),
            Refusal::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, code::TOO_LARGE),
            Refusal::TooSlow => (StatusCode::REQUEST_TIMEOUT, code::TOO_SLOW),
            Refusal::ProofRequired => (StatusCode::FORBIDDEN, code::PROOF_REQUIRED),
            Refusal::WrongProof => (StatusCode::FORBIDDEN, code::WRONG_PROOF),
            Refusal::ProofUnsupported => (StatusCode::BAD_REQUEST, code::PROOF_UNSUPPORTED),
        };
        let retry_after = if let Refusal::RateLimited(wait) = refusal {
            Some(whole_seconds(*wait))
        } else {
            None
        };
        Self { status, code, message: refusal.to_string(), retry_after }
    }

    /// A problem document with more fields than the usual ones.
    pub fn with_fields(self, fields: impl Serialize) -> Response {
        #[derive(Serialize)]
        struct Document<T> {
            #[serde(flatten)]
            problem: Problem,
            #[serde(flatten)]
            fields: T,
        }

        let problem = Problem {
            title: self.status.canonical_reason().unwrap_or_default().into(),
            status: self.status.as_u16(),
            detail: self.message.clone(),
            code: self.code.into(),
        };
        let document = axum::Json(Document { problem, fields });
        self.apply_to(
            ([(header::CONTENT_TYPE, "application/problem+json")], document).into_response(),
        )
    }

    /// Gives a response of any format this status and its headers.
    pub fn apply_to(&self, mut response: Response) -> Response {
        *response.status_mut() = self.status;
        response
            .headers_mut()
            .extend(self.retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static(r#"Bearer error="invalid_token""#),
            );
        }
        response
    }
}

impl IntoResponse for PublicError {
    fn into_response(self) -> Response {
        self.with_fields(())
    }
}

/// The error rides along, for the log and for pages, which show it their own way.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let public = PublicError::of(&self);
        (axum::Extension(self), public).into_response()
    }
}
