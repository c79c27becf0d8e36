//! Limits on guessing, mail and starting logins.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_stranger_guessing_locks_out_neither_the_owner_nor_the_office() {
    let server = TestServer::start("").await;
    let (mut owner, other_node) = (server.sign_up(OWNER).await, server.twin("").await.unwrap());
    server.sign_up("colleague@example.com").await;
    for email in [OWNER, "nobody@example.com"] {
        let guess =
            async |node: &TestServer| node.browser().sign_in(email, "a wrong guess").await.status;
        let mut statuses = join_all([&server, &other_node].repeat(7).into_iter().map(guess)).await;
        statuses.sort_unstable();
        assert_eq!(statuses, [[400; 10].as_slice(), &[429; 4]].concat(), "{email}");
    }
    let refused = server.browser().at("192.0.2.1").sign_in(OWNER, PASSWORD).await;
    assert_eq!((refused.status, &refused.headers["retry-after"]), (429, &900.into()));

    owner.sign_in(OWNER, PASSWORD).await.says("Your account");
    server.browser().sign_in("colleague@example.com", PASSWORD).await.says("Your account");
    server.browser().forgot_password(OWNER).await.says("Choose a new password");
    server.advance(15 * MINUTE);
    server.browser().sign_in(OWNER, PASSWORD).await.says("Your account");
}

#[tokio::test]
async fn right_passwords_cost_nothing() {
    let server = TestServer::start("").await;
    server.sign_up(OWNER).await;
    for _ in 0..12 {
        server.browser().sign_in(OWNER, PASSWORD).await.says("Your account");
    }
}

#[tokio::test]
async fn one_network_can_guess_at_only_so_many_accounts() {
    let server = TestServer::start("").await;
    let mut browser = server.browser().at("2001:db8::1");
    let page = browser.get("/login").await;
    for n in 0..100 {
        assert_eq!(
            browser.submit(&page, &[("email", &format!("{n}@example.com"))]).await.status,
            400
        );
    }
    assert_eq!(server.browser().at("2001:db8::2").sign_in(OWNER, "guess").await.status, 429);
    assert_eq!(server.browser().at("2001:db8:1::1").sign_in(OWNER, "guess").await.status, 400);
}

#[tokio::test]
async fn second_factor_guesses_are_limited_by_account_whatever_the_ip() {
    let server = TestServer::start("").await;
    let mut owner = server.sign_up(OWNER).await;
    let (key, _) = owner.add_authenticator().await;
    let guess = async |ip, code: &str| {
        let mut browser = server.browser().at(ip);
        let page = browser.sign_in(OWNER, PASSWORD).await;
        browser.submit(&page, &[("code", code)]).await.status
    };
    for ip in ["192.0.2.1", "192.0.2.2"].repeat(5) {
        assert_eq!(guess(ip, "BBBB-BBBB-BBBB").await, 400);
    }
    assert_eq!(guess("192.0.2.3", &server.next_totp(&key)).await, 429);
    server.mail(OWNER, "Failed attempts").await;

    let page = owner.sign_in(OWNER, PASSWORD).await;
    owner.submit(&page, &[("code", &server.next_totp(&key))]).await.says("Your account");
    let mut resetting = server.browser();
    let page = resetting.forgot_password(OWNER).await;
    resetting
        .submit(&page, &[("code", &server.next_totp(&key))])
        .await
        .says("Choose a new password");
    server.advance(HOUR);
    assert_eq!(guess("192.0.2.3", &server.next_totp(&key)).await, 200);
}

#[tokio::test]
async fn user_codes_cannot_be_searched() {
    let server = TestServer::start("").await;
    let code = text(&server.start_login("laptop").await.0["user_code"]);
    for (mut browser, allowed) in
        [(server.browser().at("192.0.2.1"), 20), (server.sign_up(OWNER).await, 10)]
    {
        for _ in 0..allowed {
            browser.fill("/device", &[("code", "BBBB-BBBB")]).await.says("No terminal is waiting");
        }
        assert_eq!(browser.fill("/device", &[("code", &code)]).await.status, 429);
    }
}

#[tokio::test]
async fn a_mailbox_cannot_be_flooded_and_its_owner_can_still_recover() {
    let server = TestServer::start("").await;
    let mut owner = server.sign_up(OWNER).await;
    for (ip, allowed) in [("192.0.2.1", 5), ("192.0.2.2", 5), ("192.0.2.3", 5), ("192.0.2.4", 0)] {
        for n in 0..=allowed {
            let page = server.browser().at(ip).fill("/forgot", &[("email", OWNER)]).await;
            assert_eq!(page.status, if n < allowed { 200 } else { 429 });
        }
    }
    owner.fill("/forgot", &[("email", OWNER)]).await.says("Check your mail");
}

#[tokio::test]
async fn starting_logins_is_limited_by_ip_unless_exempt() {
    let server =
        TestServer::start("[rate_limits]\nlogins_per_minute = 2\nexempt = ['192.0.2.0/24']").await;
    let (mut socket, login) =
        (server.socket().await, json!({ "type": "login", "fingerprintId": "laptop" }));
    socket.ask(login.clone()).await;
    server.start_login("laptop").await;
    let refusal = socket.ask(login).await;
    assert_eq!((&refusal["code"], &refusal["retryAfter"]), (&json!("rate_limited"), &json!(30)));
    for _ in 0..3 {
        let request =
            server.request(Method::POST, "/v1/logins").header("x-forwarded-for", "192.0.2.1");
        send(request.json(&json!({ "fingerprint_id": "laptop" }))).await.ok();
    }
}

#[tokio::test]
async fn one_account_can_cause_only_so_many_mails_and_exports() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    for (path, allowed) in [("/account/token", 60), ("/account/export", 5)] {
        for n in 0..=allowed {
            assert_eq!(
                browser.post(path, &[("name", "ci")]).await.status,
                if n < allowed { 200 } else { 429 }
            );
        }
    }
}

async fn allows(browser: &mut Browser<'_>, path: &str, fields: &[(&str, &str)], most: usize) {
    let page = browser.get(path).await;
    for n in 0..=most {
        assert_eq!(browser.submit(&page, fields).await.status == 429, n == most, "{path}, try {n}");
    }
}

#[tokio::test]
async fn a_known_browser_has_ten_guesses_too() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    allows(&mut browser, "/login?again=1", &[("email", OWNER), ("password", "a guess")], 10).await;
}

#[tokio::test]
async fn judging_new_passwords_is_limited() {
    let server = TestServer::start("").await;
    let (mut owner, mut stranger) = (server.sign_up(OWNER).await, server.browser().at("192.0.2.1"));
    allows(&mut owner, "/account/password", &[("password", "x")], 30).await;
    allows(&mut stranger, "/signup", &[("email", STRANGER), ("password", "x")], 200).await;
}

#[tokio::test]
async fn one_network_causes_a_hundred_mails_at_most() {
    let server = TestServer::start("").await;
    let mut browser = server.browser();
    for n in 0..=100 {
        let page = browser.fill("/forgot", &[("email", &format!("{n}@example.com"))]).await;
        assert_eq!(page.status == 429, n == 100);
    }
}

#[tokio::test]
async fn one_network_has_a_hundred_wrong_codes() {
    let server = TestServer::start("").await;
    let mut browser = server.browser();
    for n in 0..=20 {
        let page = browser.fill("/forgot", &[("email", &format!("{n}@example.com"))]).await;
        for _ in 0..5 {
            assert_eq!(
                browser.submit(&page, &[("code", "BBBB-BBBB")]).await.status == 429,
                n == 20
            );
        }
    }
}

#[tokio::test]
async fn one_network_has_a_hundred_unknown_passkeys() {
    let server = TestServer::start("").await;
    let mut browser = server.browser();
    for n in 0..=100 {
        let asked: serde_json::Value =
            serde_json::from_str(&browser.post("/passkey", &[]).await.html).unwrap();
        let challenge = text(&asked["challenge"]);
        let page = browser.post("/login", &[("challenge", &challenge), ("credential", "x")]).await;
        assert_eq!(page.status == 429, n == 100);
    }
}

#[tokio::test]
async fn pages_are_limited_by_ip() {
    let server = TestServer::start("[rate_limits]\nrequests_per_minute = 2").await;
    for status in [200, 200, 429] {
        assert_eq!(server.browser().get("/login").await.status, status);
    }
}

/// Waits for the queue to empty, and counts the mails that hold these words.
async fn mails_about(server: &TestServer, words: &str) -> usize {
    eventually(async || server.rows("SELECT id FROM jobs").await.is_empty().then_some(())).await;
    let files = std::fs::read_dir(server.folder.path().join("mail")).unwrap().flatten();
    files.filter(|file| std::fs::read_to_string(file.path()).unwrap().contains(words)).count()
}

#[tokio::test]
async fn the_owner_is_warned_of_second_factor_guesses_once_a_day() {
    let server = TestServer::start("").await;
    server.sign_up(OWNER).await.add_authenticator().await;
    for (wait, warnings) in [(SECOND, 1), (HOUR, 1), (DAY, 2)] {
        server.advance(wait);
        let mut thief = server.browser();
        let page = thief.sign_in(OWNER, PASSWORD).await;
        for _ in 0..12 {
            thief.submit(&page, &[("code", "BBBB-BBBB-BBBB")]).await;
        }
        assert_eq!(mails_about(&server, "Failed attempts").await, warnings);
    }
}

#[tokio::test]
async fn guesses_that_stay_within_the_limit_are_warned_of_too() {
    let server = TestServer::start("").await;
    server.sign_up(OWNER).await.add_authenticator().await;
    let mut thief = server.browser();
    let page = thief.sign_in(OWNER, PASSWORD).await;
    for warnings in [0, 0, 1] {
        assert_eq!(thief.submit(&page, &[("code", "BBBB-BBBB-BBBB")]).await.status, 400);
        assert_eq!(mails_about(&server, "Failed attempts").await, warnings);
    }
}

#[tokio::test]
async fn junk_passkeys_as_a_second_factor_cannot_fill_the_audit_trail() {
    let server = TestServer::start("").await;
    server.sign_up(OWNER).await.add_authenticator().await;
    let mut browser = server.browser();
    let page = browser.sign_in(OWNER, PASSWORD).await;
    let mut status = 0;
    for _ in 0..=100 {
        let asked = browser.post("/passkey", &[]).await;
        let challenge = &asked.between("\"challenge\":\"", '"')[0];
        status =
            browser.submit(&page, &[("challenge", challenge), ("credential", "junk")]).await.status;
    }
    assert_eq!((status, server.audited("sign_in.failed").await), (429, 100));
}

#[tokio::test]
async fn a_chosen_fingerprint_cannot_pass_for_a_known_device_grant() {
    let server = TestServer::start("").await;
    crate::oauth::signed_in(&server).await;
    let fingerprint = "cli 127.0.0.1";
    assert!(server.rows("SELECT fingerprint FROM logins").await[0].contains(fingerprint));
    let mut browser = server.browser();
    browser.sign_in(OWNER, PASSWORD).await;
    let before = mails_about(&server, "New sign-in").await;

    let login = server.start_login(fingerprint).await;
    browser.decide(login.link(), "approve").await;
    assert_eq!(server.collect(&login).await["user"]["email"], OWNER);
    assert_eq!(mails_about(&server, "New sign-in").await, before + 1);
}

#[tokio::test]
async fn past_fifty_new_devices_in_an_hour_the_mails_stop_and_the_logins_do_not() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    for n in 0..=50 {
        let login = server.start_login(&format!("laptop {n}")).await;
        browser.decide(login.link(), "approve").await;
        assert_eq!(server.collect(&login).await["user"]["email"], OWNER);
    }
    assert_eq!(mails_about(&server, "New sign-in").await, 50);
}

#[tokio::test]
async fn judging_new_passwords_is_limited_in_a_reset_too() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    let page = browser.forgot_password(OWNER).await;
    allows(&mut browser, &page.target, &[("password", "x")], 30).await;
}

#[tokio::test]
async fn a_browser_is_known_only_to_its_own_account_and_not_for_ever() {
    let server = TestServer::start("").await;
    let mut long_gone = server.sign_up(OWNER).await;
    server.advance(400 * DAY);
    let mut stranger = server.sign_up(STRANGER).await;
    allows(&mut server.browser(), "/login", &[("email", OWNER), ("password", "a guess")], 10).await;
    for browser in [&mut stranger, &mut long_gone] {
        assert_eq!(browser.sign_in(OWNER, "a guess").await.status, 429);
    }
}
