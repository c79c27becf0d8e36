//! The login's state machine.

use doorbell_server::identity::sessions::{self, Which};
use doorbell_server::node::sweep::sweep;
use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn the_link_the_code_and_the_fingerprint_collect_nothing() {
    let server = TestServer::start("").await;
    let login = server.start_login("laptop").await;
    server.sign_up(OWNER).await.decide(login.link(), "approve").await;

    let own = server.start_login("laptop").await;
    let auth_code = login.link().split('=').nth(1).unwrap();
    for guess in [json!(auth_code), login.0["user_code"].clone(), json!("laptop"), json!("")] {
        let response = server
            .collect(&Login(json!({ "fingerprint_id": "laptop", "fingerprint_hash": guess })))
            .await;
        assert_eq!((&response["code"], &response["user"]), (&json!("unknown"), &json!(null)));
    }
    let elsewhere = Login(
        json!({ "fingerprint_id": "desktop", "fingerprint_hash": login.0["fingerprint_hash"] }),
    );
    assert_eq!(server.collect(&elsewhere).await["code"], "unknown");
    assert!(
        server.socket().await.ask(own.status_request()).await.is_null(),
        "a shared fingerprint shares no login"
    );
    assert_eq!(server.collect(&login).await["user"]["email"], OWNER);
}

#[tokio::test]
async fn nothing_is_approved_by_looking_or_from_another_site() {
    let server = TestServer::start("").await;
    let (login, mut browser) = (server.start_login("laptop").await, server.sign_up(OWNER).await);
    let page = browser.get(login.link()).await;
    let (csrf, account) = (page.hidden("csrf"), page.hidden("account"));
    assert!(
        page.headers["content-security-policy"]
            .to_str()
            .unwrap()
            .contains("frame-ancestors 'none'")
    );

    browser.get(&format!("{}&decision=approve&csrf={csrf}&account={account}", page.target)).await;
    let others_token = server.browser().get("/login").await.hidden("csrf");
    let attempts = [
        ("", ("sec-fetch-site", "same-origin")),
        (&others_token, ("sec-fetch-site", "same-origin")),
        (&csrf, ("sec-fetch-site", "cross-site")),
        (&csrf, ("sec-fetch-site", "same-site")),
        (&csrf, ("origin", "http://localhost:1")),
    ];
    for (csrf, (name, value)) in attempts {
        let form = [("csrf", csrf), ("account", &account), ("decision", "approve")];
        assert_eq!(
            browser
                .follow(browser.request(Method::POST, &page.target).header(name, value).form(&form))
                .await
                .status,
            403
        );
    }
    assert!(server.socket().await.ask(login.status_request()).await.is_null());
}

#[tokio::test]
async fn racing_and_repeated_collections_give_one_session() {
    let server = TestServer::start("").await;
    let login = server.start_login("laptop").await;
    server.sign_up(OWNER).await.decide(login.link(), "approve").await;

    let answers = join_all((0..10).map(|_| server.collect(&login))).await;
    let token = text(&answers[0]["user"]["auth_token"]);
    assert!(token.starts_with("dbst_") && answers.iter().all(|response| *response == answers[0]));
    assert_eq!(server.audited("login.collected").await, 1);

    server.advance(5 * MINUTE);
    assert_eq!(server.collect(&login).await["code"], "expired");
    assert!(server.accepts(&token).await);
}

#[tokio::test]
async fn asking_again_never_revives_a_session() {
    let server = TestServer::start("").await;
    let login = server.start_login("laptop").await;
    server.sign_up(OWNER).await.decide(login.link(), "approve").await;
    let token = text(&server.collect(&login).await["user"]["auth_token"]);

    assert_eq!(server.as_holder(&token, Method::DELETE, "/v1/sessions/current").await.status, 204);
    assert_eq!(server.collect(&login).await["code"], "expired");
    assert!(!server.accepts(&token).await);
}

#[tokio::test]
async fn ending_all_sessions_voids_approved_logins() {
    let server = TestServer::start("").await;
    let login = server.start_login("laptop").await;
    server.sign_up(OWNER).await.decide(login.link(), "approve").await;
    sessions::revoke(&server.app, &server.operator(), &server.id_of(OWNER).await, Which::All)
        .await
        .unwrap();
    assert_eq!(server.collect(&login).await["code"], "expired");
}

#[tokio::test]
async fn revoking_a_browser_voids_what_it_approved_and_signing_out_does_not() {
    let server = TestServer::start("").await;
    let (theirs, ours) = (server.start_login("theirs").await, server.start_login("ours").await);
    server.sign_up(OWNER).await.decide(theirs.link(), "approve").await;
    let id = server.id_of(OWNER).await;
    let list = async || sessions::list(&server.app, &id, None, server.app.now()).await.unwrap();
    let stolen = list().await.remove(0).session.id;
    let mut owner = server.browser();
    owner.sign_in(OWNER, PASSWORD).await;
    owner.decide(ours.link(), "approve").await;

    owner.post("/account/revoke", &[("revoke", &stolen)]).await;
    owner.post("/logout", &[]).await;
    assert!(list().await.is_empty());
    assert_eq!(server.collect(&theirs).await["code"], "expired");
    assert_eq!(server.collect(&ours).await["user"]["email"], OWNER);
}

#[tokio::test]
async fn of_racing_decisions_the_first_stands() {
    let server = TestServer::start("").await;
    let (login, mut browser) = (server.start_login("laptop").await, server.sign_up(OWNER).await);
    let page = browser.get(login.link()).await;
    let decide = async |decision| browser.clone().submit(&page, &[("decision", decision)]).await;
    let pages = join_all(["approve", "deny"].repeat(4).into_iter().map(decide)).await;

    assert_eq!(server.audited("login.").await, 1);
    let was_denied = server.collect(&login).await["code"] == "denied";
    assert!(pages.iter().all(|page| page.html.contains("was denied") == was_denied));
}

#[tokio::test]
async fn a_login_lasts_five_minutes_and_is_then_swept() {
    let server = TestServer::start("").await;
    let (login, mut browser) = (server.start_login("laptop").await, server.sign_up(OWNER).await);
    let uncollected = server.start_login("laptop").await;
    server.advance(5 * MINUTE - SECOND);
    browser.decide(uncollected.link(), "approve").await;
    let page = browser.get(login.link()).await;
    page.says("Approve");

    server.advance(SECOND);
    browser
        .submit(&page, &[("decision", "approve")])
        .await
        .says("has expired")
        .says("next time is one click");
    for login in [&login, &uncollected] {
        assert_eq!(server.collect(login).await["code"], "expired");
    }

    server.advance(2 * HOUR);
    sweep(&server.app, server.app.now()).await.unwrap();
    assert_eq!(server.collect(&login).await["code"], "unknown");
    browser.get(login.link()).await.says("has expired");
}

#[tokio::test]
async fn a_tampered_link_opens_nothing_and_harms_nothing() {
    let server = TestServer::start("").await;
    let (login, mut browser) = (server.start_login("laptop").await, server.sign_up(OWNER).await);
    let (start, code) = login.link().split_once('=').unwrap();
    let mut letters: Vec<char> = code.chars().collect();
    letters[30] = if letters[30] == 'A' { 'B' } else { 'A' };
    assert_eq!(
        browser
            .get(&format!("{start}={}", String::from_iter(letters)))
            .await
            .says("isn't valid")
            .status,
        400
    );
    browser.decide(&format!("{}).", login.link()), "approve").await.says("You're signed in");
}

#[tokio::test]
async fn another_network_needs_an_explicit_confirmation() {
    let server = TestServer::start("").await;
    let (login, mut browser) =
        (server.start_login("laptop").await, server.sign_up(OWNER).await.at("192.0.2.1"));
    let page = browser.get(login.link()).await;
    page.says("on another network");
    assert_eq!(browser.submit(&page, &[("decision", "approve")]).await.status, 400);
    let preset =
        Page { target: format!("{}&mine=1", page.target), ..browser.get(login.link()).await };
    assert_eq!(browser.submit(&preset, &[("decision", "approve")]).await.status, 400);
    browser.submit(&page, &[("decision", "approve"), ("mine", "1")]).await.says("You're signed in");
}

#[tokio::test]
async fn a_page_approves_only_for_the_account_that_it_named() {
    let server = TestServer::start("").await;
    server.sign_up(STRANGER).await;
    let (login, mut browser) = (server.start_login("laptop").await, server.sign_up(OWNER).await);
    let page = browser.get(login.link()).await;
    browser.sign_in(STRANGER, PASSWORD).await;
    browser.submit(&page, &[("decision", "approve")]).await.says("switched accounts");
    assert_eq!(server.audited("login.approved").await, 0);
}

#[tokio::test]
async fn a_decided_logins_user_code_finds_nothing() {
    let server = TestServer::start("").await;
    let login = server.start_login("laptop").await;
    server.sign_up(OWNER).await.decide(login.link(), "approve").await;
    let code = text(&login.0["user_code"]);
    server.browser().fill("/device", &[("code", &code)]).await.says("No terminal is waiting");
}

#[tokio::test]
async fn the_whole_hash_of_the_secret_counts_and_not_only_the_id() {
    let server = TestServer::start("").await;
    let login = server.start_login("laptop").await;
    server.sign_up(OWNER).await.decide(login.link(), "approve").await;
    let change = "UPDATE logins SET secret_hash = user_code_hash RETURNING id";
    eventually(async || server.rows(change).await.pop()).await;
    assert_eq!(server.collect(&login).await["code"], "unknown");
}
