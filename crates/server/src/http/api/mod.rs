//! The JSON API.

mod advice;
mod backend;
mod check_response;
mod extras;
mod forward_auth;
mod history;
mod holds;
mod logins;
mod monitoring;
mod oauth;
mod terminal;
mod users;
mod webhooks;

use std::sync::Arc;

use axum::extract::RawQuery;
use axum::http::StatusCode;
use axum::routing::{any, delete, get, post, put};
use axum::{Json, Router};
use doorbell_protocol::api::Problem;
use doorbell_protocol::code;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};
use utoipa::{Modify, OpenApi};

pub use backend::check;
pub use logins::result_of;

use crate::base::error::Error;
use crate::http::Web;
use crate::http::call::Call;
use crate::http::problem::PublicError;

pub fn routes() -> Router<Arc<Web>> {
    let unknown =
        any(async || Error::not_found("There is no such route. /openapi.json lists them."));
    Router::new()
        .route(
            "/v1/check",
            post(async |RawQuery(query), call: Call| backend::check(&call, query.as_deref()).await),
        )
        .route("/v1/usage", post(backend::usage))
        .route("/v1/refund", post(backend::refund))
        .route("/v1/holds/{id}/settle", post(holds::settle))
        .route("/v1/holds/{id}/extend", post(holds::extend))
        .route("/v1/users/{id}", get(users::show))
        .route("/v1/users/{id}/plan", put(users::set_plan))
        .route("/v1/users/{id}/grants", post(users::grant))
        .route("/v1/users/{id}/usage", get(history::user_usage))
        .route("/v1/auth", any(forward_auth::authorize))
        .route("/v1/logins", post(logins::start))
        .route("/v1/logins/wait", post(logins::wait))
        .route("/v1/me", get(terminal::me))
        .route("/v1/me/usage", get(history::my_usage))
        .route("/v1/jwt", post(terminal::jwt))
        .route("/v1/sessions", get(terminal::list_sessions).delete(terminal::revoke_all))
        .route("/v1/sessions/current", delete(terminal::log_out))
        .route("/v1/sessions/{id}", delete(terminal::revoke_one))
        .route("/oauth/device_authorization", post(oauth::device_authorization))
        .route("/oauth/token", post(oauth::token))
        .route("/oauth/revoke", post(oauth::revoke))
        .route("/oauth/introspect", post(oauth::introspect))
        .route("/.well-known/oauth-authorization-server", get(oauth::metadata))
        .route("/.well-known/jwks.json", get(oauth::jwks))
        .route("/webhooks/stripe", post(webhooks::stripe_event))
        .route("/healthz", get(monitoring::healthz))
        .route("/readyz", get(monitoring::readyz))
        .route("/metrics", get(monitoring::metrics))
        .route("/openapi.json", get(async || Json(Description::openapi())))
        .route("/v1/{*rest}", unknown)
        .method_not_allowed_fallback(async || PublicError {
            status: StatusCode::METHOD_NOT_ALLOWED,
            code: code::METHOD_NOT_ALLOWED,
            message: "This route takes another method; see the Allow header.".into(),
            retry_after: None,
        })
}

#[derive(OpenApi)]
#[openapi(
    info(title = "doorbell"),
    paths(
        backend::check, backend::usage, backend::refund, holds::settle, holds::extend,
        users::show, users::set_plan, users::grant, history::user_usage, history::my_usage,
        forward_auth::authorize,
        logins::start, logins::wait,
        terminal::me, terminal::jwt, terminal::list_sessions,
        terminal::revoke_all, terminal::log_out, terminal::revoke_one,
        oauth::device_authorization, oauth::token, oauth::revoke,
        oauth::introspect, oauth::metadata, oauth::jwks,
        webhooks::stripe_event, monitoring::healthz, monitoring::readyz, monitoring::metrics,
    ),
    components(schemas(Problem, holds::Hold)),
    modifiers(&Common),
)]
struct Description;

/// What all routes share: the two kinds of bearer, and the shape of an error.
struct Common;

impl Modify for Common {
    fn modify(&self, api: &mut utoipa::openapi::OpenApi) {
        for bearer in ["token", "service_key"] {
            api.components.get_or_insert_default().add_security_scheme(
                bearer,
                SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
            );
        }
        let content = Content::new(Some(Ref::from_schema_name("Problem")));
        let problem =
            ResponseBuilder::new().description("A refusal, or 503 if the server could not decide");
        let problem = problem.content("application/problem+json", content).build();
        for path in api.paths.paths.values_mut() {
            for operation in [&mut path.get, &mut path.post, &mut path.put, &mut path.delete]
                .into_iter()
                .flatten()
            {
                operation.responses.responses.insert("default".into(), problem.clone().into());
            }
        }
    }
}
