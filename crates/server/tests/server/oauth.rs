//! The device grant, refresh tokens, JWTs and their keys.

use doorbell_server::platform::keys::signing;
use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

pub async fn post(server: &TestServer, endpoint: &str, fields: &[(&str, &str)]) -> Reply {
    let mut form = std::collections::HashMap::from([("client_id", "cli")]);
    form.extend(fields.iter().copied());
    send(server.request(Method::POST, &format!("/oauth/{endpoint}")).form(&form)).await
}

async fn poll(server: &TestServer, device_code: &Value, client: &str) -> Value {
    let grant = ("grant_type", "urn:ietf:params:oauth:grant-type:device_code");
    post(server, "token", &[grant, ("device_code", &text(device_code)), ("client_id", client)])
        .await
        .body
}

async fn refresh(server: &TestServer, tokens: &Value) -> Value {
    post(
        server,
        "token",
        &[("grant_type", "refresh_token"), ("refresh_token", &text(&tokens["refresh_token"]))],
    )
    .await
    .body
}

pub async fn signed_in(server: &TestServer) -> Value {
    let grant = post(server, "device_authorization", &[]).await.ok();
    server.sign_up(OWNER).await.decide(&text(&grant["verification_uri_complete"]), "approve").await;
    poll(server, &grant["device_code"], "cli").await
}

#[tokio::test]
async fn only_polls_that_come_too_fast_are_slowed_and_never_an_approved_login() {
    let server = TestServer::start("").await;
    let grant = post(&server, "device_authorization", &[]).await.ok();
    for (wait, error) in
        [(0, "authorization_pending"), (4, "authorization_pending"), (1, "slow_down")]
    {
        server.advance(wait * SECOND);
        assert_eq!(poll(&server, &grant["device_code"], "cli").await["error"], error);
    }
    let mut browser = server.sign_up(OWNER).await;
    let page =
        browser.fill("/device", &[("code", &text(&grant["user_code"]).to_lowercase())]).await;
    browser.submit(&page, &[("decision", "approve")]).await;

    let answers = join_all((0..8).map(|_| poll(&server, &grant["device_code"], "cli"))).await;
    assert_eq!(
        answers.iter().filter(|response| response["token_type"] == "Bearer").count(),
        1,
        "a device code is exchanged once"
    );
    assert_eq!(answers.iter().filter(|response| response["error"] == "invalid_grant").count(), 7);
}

#[tokio::test]
async fn a_grant_is_used_only_the_way_and_by_the_client_that_started_it() {
    let server = TestServer::start("[[clients]]\nid = 'cli'\n[[clients]]\nid = 'other'").await;
    let (login, grant) = (
        server.start_login("cli 127.0.0.1").await,
        post(&server, "device_authorization", &[]).await.ok(),
    );
    let mut browser = server.sign_up(OWNER).await;
    browser.decide(login.link(), "approve").await;
    browser.decide(&text(&grant["verification_uri_complete"]), "approve").await;

    assert_eq!(poll(&server, &login.0["fingerprint_hash"], "cli").await["error"], "invalid_grant");
    assert_eq!(poll(&server, &grant["device_code"], "other").await["error"], "invalid_grant");
    assert_eq!(poll(&server, &grant["device_code"], "unknown").await["error"], "invalid_client");
    let by_socket = Login(
        json!({ "fingerprint_id": "cli 127.0.0.1", "fingerprint_hash": grant["device_code"] }),
    );
    assert_eq!(server.collect(&by_socket).await["code"], "unknown");

    let tokens = poll(&server, &grant["device_code"], "cli").await;
    let token = text(&tokens["refresh_token"]);
    for endpoint in ["token", "revoke"] {
        let fields = [
            ("client_id", "other"),
            ("grant_type", "refresh_token"),
            ("refresh_token", &token),
            ("token", &token),
        ];
        assert_eq!(post(&server, endpoint, &fields).await.body["error"], "invalid_grant");
    }
    let (family, _) = token.split_at(57);
    assert!(
        !server.accepts(&token).await
            && !server.accepts(family).await
            && server.accepts(&text(&tokens["access_token"])).await
    );
}

#[tokio::test]
async fn a_spent_token_is_followed_for_a_hundred_steps_at_most() {
    let server = TestServer::start("").await;
    let first = signed_in(&server).await;
    let mut latest = first.clone();
    for _ in 0..99 {
        latest = refresh(&server, &latest).await;
    }
    assert_eq!(text(&refresh(&server, &first).await["refresh_token"]), latest["refresh_token"]);
    refresh(&server, &latest).await;
    assert_eq!(refresh(&server, &first).await["error"], "invalid_grant");
}

#[tokio::test]
async fn for_30_seconds_a_spent_token_gives_the_same_next_one() {
    let server = TestServer::start("").await;
    let first = signed_in(&server).await;
    let racing = join_all((0..6).map(|_| refresh(&server, &first))).await;
    server.advance(30 * SECOND);
    let retried = refresh(&server, &first).await;
    assert!(racing.iter().all(|tokens| tokens["refresh_token"] == retried["refresh_token"]));
    assert_ne!(text(&retried["refresh_token"]), text(&first["refresh_token"]));

    let third = refresh(&server, &retried).await;
    assert_eq!(
        refresh(&server, &first).await["refresh_token"],
        third["refresh_token"],
        "a slow process catches up"
    );
}

#[tokio::test]
async fn reuse_after_that_ends_the_session_however_late() {
    for wait in [31 * SECOND, 20 * DAY] {
        let server = TestServer::start("").await;
        let first = signed_in(&server).await;
        let second = refresh(&server, &first).await;
        server.advance(wait);
        if wait > DAY {
            doorbell_server::node::sweep::sweep(&server.app, server.app.now()).await.unwrap();
        }
        let third = refresh(&server, &second).await;
        assert_eq!(refresh(&server, &first).await["error"], "invalid_grant");
        assert_eq!(refresh(&server, &third).await["error"], "invalid_grant");
        assert!(!server.accepts(&text(&third["access_token"])).await);
        assert_eq!(server.audited("session.refresh_reused").await, 1);
    }
}

#[tokio::test]
async fn a_jwt_lasts_ten_minutes_and_only_for_its_issuer_and_audience() {
    let settings =
        |url: &str, audience: &str| format!("public_url = '{url}'\n[jwt]\naudience = '{audience}'");
    let server = TestServer::start(&settings("http://localhost:1", "api")).await;
    let jwt = text(&signed_in(&server).await["access_token"]);
    for (url, audience, accepted) in [
        ("http://localhost:1", "api", true),
        ("http://localhost:2", "api", false),
        ("http://localhost:1", "other", false),
    ] {
        assert_eq!(
            server.twin(&settings(url, audience)).await.unwrap().accepts(&jwt).await,
            accepted
        );
    }
    server.advance(10 * MINUTE - SECOND);
    assert!(server.accepts(&jwt).await);
    server.advance(SECOND);
    assert!(!server.accepts(&jwt).await);
}

async fn published(server: &TestServer) -> Vec<Value> {
    let keys = send(server.request(Method::GET, "/.well-known/jwks.json")).await.ok();
    keys["keys"].as_array().unwrap().iter().map(|key| key["kid"].clone()).collect()
}

#[tokio::test]
async fn a_key_is_published_before_it_signs_and_until_what_it_signed_has_expired() {
    let server = TestServer::start("").await;
    let (_, token) = server.account(OWNER).await;
    let jwt = async || {
        text(&server.as_holder(&token, Method::POST, "/v1/jwt").await.ok()["access_token"])
    };
    let kid = |jwt: &str| json!(jsonwebtoken::decode_header(jwt).unwrap().kid);
    let at_first = published(&server).await;

    server.advance(30 * DAY - SECOND);
    let (old, login) = (jwt().await, server.start_login("laptop").await);
    server.advance(SECOND);
    assert_eq!([kid(&old), kid(&jwt().await)], at_first[..]);
    server.sign_up(STRANGER).await.decide(login.link(), "approve").await.says("You're signed in");
    server.advance(10 * MINUTE - 2 * SECOND);
    assert!(server.accepts(&old).await);
    server.advance(2 * MINUTE);
    assert!(!published(&server).await.contains(&at_first[0]));
}

#[tokio::test]
async fn compromised_keys_go_at_once_and_nobody_is_signed_out() {
    let server = TestServer::start("").await;
    let (tokens, login, before) =
        (signed_in(&server).await, server.start_login("laptop").await, published(&server).await);
    assert!(server.accepts(&text(&tokens["access_token"])).await);
    signing::rotate(&server.app, &server.operator(), true).await.unwrap();

    assert!(published(&server).await.iter().all(|kid| !before.contains(kid)));
    assert!(!server.accepts(&text(&tokens["access_token"])).await);
    server.browser().get(login.link()).await.says("isn't valid");
    assert!(server.accepts(&text(&refresh(&server, &tokens).await["access_token"])).await);
}

#[tokio::test]
async fn a_scheduled_rotation_happens_once_among_nodes() {
    let settings = "[keys]\nrotate_every = '1s'";
    let server = TestServer::start(settings).await;
    let _others = [server.twin(settings).await.unwrap(), server.twin(settings).await.unwrap()];
    server.advance(SECOND);
    eventually(async || (server.audited("keys.rotated").await > 0).then_some(())).await;
    // Every node looks four times a second.
    tokio::time::sleep(SECOND).await;
    assert_eq!((server.audited("keys.rotated").await, published(&server).await.len()), (1, 3));
}

#[tokio::test]
async fn a_refresh_token_never_passes_for_an_access_token() {
    let server = TestServer::start("").await;
    let tokens = signed_in(&server).await;
    let token = text(&tokens["refresh_token"]);
    // The part that never changes is what the session is stored under.
    let (family, _) = token.split_at(token.len() - 52);
    assert!(!server.accepts(&token).await && !server.accepts(family).await);

    let introspect = async || {
        let request = server.request(Method::POST, "/oauth/introspect").bearer_auth(&server.key);
        send(request.form(&[("token", token.as_str())])).await.ok()
    };
    assert_eq!(introspect().await["aud"], format!("{}/oauth/token", server.url));
    refresh(&server, &tokens).await;
    assert_eq!(introspect().await, json!({ "active": false }));
}

#[tokio::test]
async fn a_refresh_does_not_revive_a_session_that_idled_out() {
    let server = TestServer::start("").await;
    let tokens = signed_in(&server).await;
    server.advance(30 * DAY);
    assert_eq!(refresh(&server, &tokens).await["error"], "invalid_grant");
}

#[tokio::test]
async fn a_repeated_parameter_is_refused() {
    let server = TestServer::start("").await;
    let request = server.request(Method::POST, "/oauth/device_authorization");
    let reply = send(request.form(&[("client_id", "cli"); 2])).await;
    assert_eq!((reply.status, text(&reply.body["error"])), (400, "invalid_request".into()));
}
