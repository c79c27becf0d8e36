//! What stands around every page: the browser's cookies, the check on cross-site requests, the
//! security headers, and errors shown as pages.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::{HeaderValue, Method, header};
use axum::middleware;
use axum::response::{IntoResponse, Redirect, Response};
use data_encoding::BASE64URL_NOPAD;

use super::card::{Card, Mark};
use super::next::Next;
use super::page::Page;
use super::{cookies, user_agent};
use crate::base::context::BrowserContext;
use crate::base::error::{Error, Refusal, Result};
use crate::base::random;
use crate::http::Web;
use crate::http::call::Call;
use crate::http::problem::PublicError;
use crate::platform::keys::equal;
use crate::platform::limits;

const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; \
         connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    ),
    ("x-frame-options", "DENY"),
    // A login's link holds its token. `no-referrer` would blank the Origin of our own forms too.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
];

pub async fn guard(
    State(web): State<Arc<Web>>,
    request: Request,
    handler: middleware::Next,
) -> Result<Response> {
    let (mut parts, body) = request.into_parts();
    let call = Call::from_request_parts(&mut parts, &web).await?;
    let app = call.app();
    let known_id = cookies::read(&call, cookies::BROWSER).filter(|id| id.expose().len() == 52);
    let ctx = BrowserContext {
        request: call.ctx.clone(),
        browser_id: known_id.clone().map_or_else(|| random::token(""), Ok)?,
        session_token: cookies::read(&call, cookies::SESSION),
        device: user_agent::device(call.header(header::USER_AGENT)),
    };
    let csrf = BASE64URL_NOPAD
        .encode(&app.vault.digest("form token", &[ctx.browser_id.expose().as_bytes()]));
    let page = Page::new(Arc::clone(&web), ctx, csrf, &parts, &call.body);

    let mut response = match limits::admit_request(app, &call.ctx)
        .and_then(|()| require_own_form(&call, &parts.method, &page))
    {
        Ok(()) => {
            parts.extensions.insert(page.clone());
            handler.run(Request::from_parts(parts, body)).await
        }
        Err(error) => error.into_response(),
    };
    if let Some(error) =
        response.extensions().get::<Error>().filter(|_| !is_html(&response)).cloned()
    {
        response = show_error(&page, &error)?;
        response.extensions_mut().insert(error);
    }

    let headers = response.headers_mut();
    for (name, value) in HEADERS {
        headers.insert(name, HeaderValue::from_static(value));
    }
    // A cross-site POST arrives without cookies, and must not make the browser forget who it is.
    if known_id.is_none() && !page.is_post {
        headers.append(
            header::SET_COOKIE,
            cookies::set(app, cookies::BROWSER, Some(&page.ctx.browser_id))?,
        );
    }
    Ok(response)
}

/// Two independent checks: the browser's word for where the request came from, and a token that
/// only our own pages hold.
fn require_own_form(call: &Call, method: &Method, page: &Page) -> Result<()> {
    let is_from_here = match (call.header("sec-fetch-site"), call.header(header::ORIGIN)) {
        ("", origin) => origin.is_empty() || origin == call.app().origin,
        (site, _) => matches!(site, "same-origin" | "none"),
    };
    if method.is_safe()
        || (is_from_here && equal(page.get("csrf").as_bytes(), page.csrf.as_bytes()))
    {
        return Ok(());
    }
    Err(Error::forbidden(
        "This form didn't come from a page of ours, or cookies are blocked. \
         Go back, reload and try again.",
    ))
}

fn is_html(response: &Response) -> bool {
    response
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
}

fn show_error(page: &Page, error: &Error) -> Result<Response> {
    let back_here = Next::to(&page.target).query();
    let detour = match error {
        Error::Refused(Refusal::SignedOut) => format!("/login?{back_here}"),
        Error::Refused(Refusal::NeedsRecentSignIn) => format!("/login?{back_here}&again=1"),
        Error::Refused(Refusal::NeedsSecondFactor) => format!("/account/second-factor?{back_here}"),
        _ => {
            let public = PublicError::of(error);
            let (mark, title) = match error {
                Error::Refused(Refusal::Stale) => (Mark::Clock, "This step has expired"),
                Error::Refused(Refusal::RateLimited(_)) => (Mark::Clock, "Wait a moment"),
                Error::Refused(Refusal::NotFound(_)) => (Mark::Stop, "Not found"),
                Error::Refused(_) => (Mark::Stop, "That can't be done"),
                _ => (Mark::Stop, "Something went wrong"),
            };
            let card = Card::new(title)
                .mark(mark)
                .text(&public.message)
                .link("Continue", page.next().path());
            return Ok(public.apply_to(page.show(card)?));
        }
    };
    Ok(Redirect::to(&detour).into_response())
}
