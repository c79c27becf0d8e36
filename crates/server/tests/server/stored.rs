//! What version 0.1 stored opens whole. The fixtures are never written again: a version that can't
//! pass this needs a migration.

use std::path::Path;

use doorbell_client::Client;
use doorbell_server::base::clock::Time;
use doorbell_server::credits::quota;
use doorbell_server::workflows::operator;
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1");

/// What the fixtures' owner knows: secrets that only ever opened these files.
fn known() -> Value {
    serde_json::from_str(include_str!("../fixtures/0.1/known.json")).unwrap()
}

#[test]
fn the_credentials_file_opens() {
    let folder = tempfile::tempdir().unwrap();
    for part in ["profiles", "key"] {
        std::fs::create_dir(folder.path().join(part)).unwrap();
        for file in std::fs::read_dir(Path::new(FIXTURES).join(part)).unwrap().flatten() {
            std::fs::copy(file.path(), folder.path().join(part).join(file.file_name())).unwrap();
        }
    }
    let client = Client::builder("doorbell").directory(folder.path()).build().unwrap();
    assert_eq!(client.token().unwrap().unwrap().expose(), known()["session_token"]);
    assert_eq!(client.user().unwrap().unwrap().email, OWNER);
    assert_eq!(
        (client.server(), client.fingerprint()),
        ("http://localhost:7400".into(), text(&known()["fingerprint"]))
    );
}

#[tokio::test]
async fn the_database_and_its_settings_open() {
    let known = known();
    let now: Time = serde_json::from_value(known["written_at"].clone()).unwrap();
    let server = TestServer::from_fixture(
        Path::new(FIXTURES),
        now,
        include_str!("../fixtures/0.1/doorbell.toml"),
    )
    .await;

    for token in ["session_token", "api_token", "access_token"] {
        assert!(server.accepts(&text(&known[token])).await, "{token}");
    }
    let retry = json!({ "token": known["session_token"], "cost": 42, "idempotency_key": "first" });
    let response = send(
        server
            .request(Method::POST, "/v1/check")
            .bearer_auth(text(&known["service_key"]))
            .json(&retry),
    )
    .await
    .ok();
    assert_eq!(
        [&response["replayed"], &response["plan"], &response["usage"], &response["limit"]],
        [&json!(true), &json!("pro"), &json!(42), &json!(10_007)]
    );
    let refresh =
        [("grant_type", "refresh_token"), ("refresh_token", &text(&known["refresh_token"]))];
    crate::oauth::post(&server, "token", &refresh).await.ok();

    let account = operator::find(&server.app, OWNER).await.unwrap();
    assert_eq!(quota::history(&server.app, &account.id, Time::EPOCH).await.unwrap()[0].credits, 42);
    assert_eq!(operator::profile(&server.app, account, now).await.unwrap().providers, ["github"]);
    let differs = |found: quota::Discrepancy| panic!("{:?}", found.differences);
    assert!(quota::verify(&server.app, differs).await.unwrap() > 0);
    assert_eq!(server.audited("factor.added").await, 2);

    for code in
        [server.next_totp(&text(&known["authenticator_key"])), text(&known["recovery_code"])]
    {
        let mut browser = server.browser();
        let page = browser.sign_in(OWNER, PASSWORD).await;
        browser.submit(&page, &[("code", &code)]).await.says("Passkey · added");
    }
    let login = Login(known["pending_login"].clone());
    let mut browser = server.browser();
    browser.cookies.insert("doorbell_session".into(), text(&known["browser_token"]));
    browser.decide(login.link(), "approve").await;
    assert_eq!(server.collect(&login).await["user"]["email"], OWNER);

    let database = rusqlite::Connection::open(server.app.config.sqlite_file()).unwrap();
    let passkey: String =
        database.query_row("SELECT credential FROM passkeys", [], |row| row.get(0)).unwrap();
    serde_json::from_str::<webauthn_rs::prelude::Passkey>(&passkey)
        .expect("the library still reads its own format");
}
