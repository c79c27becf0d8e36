//! Signing up, signing in, and getting back in.

use doorbell_server::base::context::Actor;
use doorbell_server::identity::sessions::create_api_token;
use doorbell_server::workflows::operator;

use crate::support::*;

const OTHER_PASSWORD: &str = "another lantern by the weir";

#[tokio::test]
async fn no_account_exists_until_its_code_is_typed_into_the_same_browser() {
    let server = TestServer::start("").await;
    let mut browser = server.browser();
    let page = browser.fill("/signup", &[("email", OWNER), ("password", PASSWORD)]).await;
    let code = server.mailed_code(OWNER).await;
    server.browser().post(&page.target, &[("code", &code)]).await.says("another browser");
    server.browser().sign_in(OWNER, PASSWORD).await.says("don't match");
    assert!(operator::find(&server.app, OWNER).await.is_err());

    browser
        .submit(&page, &[("code", &format!(" {} ", code.to_lowercase().replace('-', " ")))])
        .await
        .says("Your account");
    browser.submit(&page, &[("code", &code)]).await.says("already used");
}

#[tokio::test]
async fn a_mailed_code_has_five_tries_and_ten_minutes() {
    let server = TestServer::start("").await;
    for (wrong_tries, wait, works) in
        [(4, 10 * MINUTE - SECOND, true), (5, SECOND, false), (0, 10 * MINUTE, false)]
    {
        let (email, mut browser) = (format!("try{wrong_tries}@example.com"), server.browser());
        let page = browser.fill("/signup", &[("email", &email), ("password", PASSWORD)]).await;
        let code = server.mailed_code(&email).await;
        for _ in 0..wrong_tries {
            browser.submit(&page, &[("code", "BBBB-BBBB")]).await;
        }
        server.advance(wait);
        browser.submit(&page, &[("code", &code)]).await;
        assert_eq!(browser.is_signed_in(), works, "{wrong_tries} tries");
    }
}

#[tokio::test]
async fn no_page_says_whether_an_email_has_an_account() {
    let server = TestServer::start("").await;
    server.sign_up(OWNER).await;
    for path in ["/login", "/signup", "/forgot"] {
        let browser = {
            let mut browser = server.browser();
            browser.get("/login").await;
            browser
        };
        let seen = async |email| {
            let mut browser = browser.clone();
            let mut page =
                browser.fill(path, &[("email", email), ("password", OTHER_PASSWORD)]).await;
            let first = (page.status, page.html.replace(email, ""));
            page = browser.submit(&page, &[("email", email), ("code", "BBBB-BBBB")]).await;
            (first, page.status, page.html.replace(email, ""))
        };
        assert_eq!(seen(OWNER).await, seen(STRANGER).await, "{path}");
    }
    server.mail(OWNER, "already have").await;
    server.mail(STRANGER, "No doorbell account").await;
}

#[tokio::test]
async fn a_squatters_password_never_opens_the_owners_account() {
    let server = TestServer::start("").await;
    let mut squatter = server.browser();
    let page = squatter.fill("/signup", &[("email", OWNER), ("password", OTHER_PASSWORD)]).await;
    let squatters_code = server.mailed_code(OWNER).await;
    server.sign_up(OWNER).await;

    squatter.submit(&page, &[("code", &squatters_code)]).await;
    squatter.sign_in(OWNER, OTHER_PASSWORD).await;
    assert!(!squatter.is_signed_in());
    server.browser().sign_in(" Owner@Example.com ", PASSWORD).await.says("Your account");
}

#[tokio::test]
async fn sign_up_refuses_weak_passwords_and_other_domains_with_the_reason() {
    let server = TestServer::start("[accounts]\nallowed_domains = ['Example.com']").await;
    let too_long = "correct horse ".repeat(80);
    let cases = [
        (OWNER, "x7#q", "too short"),
        (OWNER, "password123", "too easy"),
        (OWNER, OWNER, "too easy"),
        (OWNER, &too_long, "1,024"),
        ("a@example.com.example.org", PASSWORD, "addresses at"),
        ("a@notexample.com", PASSWORD, "addresses at"),
    ];
    for (email, password, reason) in cases {
        server
            .browser()
            .fill("/signup", &[("email", email), ("password", password)])
            .await
            .says(reason);
    }
    server.sign_up(OWNER).await;
}

#[tokio::test]
async fn a_reset_ends_every_session_and_token_and_every_sign_in_under_way() {
    let server = TestServer::start("").await;
    let mut thief = server.sign_up(OWNER).await;
    let terminal = server.log_in(&mut thief).await;
    let api_token = thief.fill("/account/token", &[("name", "ci")]).await.values().remove(0);
    let thiefs_reset = thief.forgot_password(OWNER).await;

    let mut owner = server.browser();
    let page = owner.forgot_password(OWNER).await;
    owner.submit(&page, &[("password", OTHER_PASSWORD)]).await.says("Your account");

    assert!(!server.accepts(&terminal).await && !server.accepts(&api_token).await);
    assert_eq!(thief.get("/account").await.path(), "/login");
    thief.submit(&thiefs_reset, &[("password", PASSWORD)]).await.says("expired");
    thief.sign_in(OWNER, PASSWORD).await.says("don't match");
    server.mail(OWNER, "Password reset").await;
}

#[tokio::test]
async fn a_factors_code_works_once() {
    let server = TestServer::start("").await;
    let (key, recovery_codes) = server.sign_up(OWNER).await.add_authenticator().await;
    assert_eq!(recovery_codes.len(), 10);
    for code in [server.next_totp(&key), recovery_codes[0].to_lowercase()] {
        for works in [true, false] {
            let mut browser = server.browser();
            let page = browser.sign_in(OWNER, PASSWORD).await;
            browser.submit(&page, &[("code", &code)]).await;
            assert_eq!(browser.is_signed_in(), works);
        }
    }
}

#[tokio::test]
async fn the_first_factor_signs_out_browsers_that_got_in_without_it() {
    let server = TestServer::start("[accounts]\nrequire_second_factor = true").await;
    let (mut owner, mut thief) = (server.sign_up(OWNER).await, server.browser());
    assert_eq!(thief.sign_in(OWNER, PASSWORD).await.path(), "/account/second-factor");
    let login = server.start_login("laptop").await;
    let fields = [("decision", "approve"), ("account", &server.id_of(OWNER).await)];
    assert_eq!(
        thief
            .post(&login.link().replace(&format!("{}/login", server.url), "/onboard"), &fields)
            .await
            .path(),
        "/account/second-factor"
    );

    owner.add_authenticator().await;
    assert_eq!(thief.get(login.link()).await.path(), "/login");
    owner.post("/account/app/remove", &[]).await.says("is required here");
    owner.decide(login.link(), "approve").await.says("You're signed in");
}

#[tokio::test]
async fn a_new_email_is_verified_by_the_session_that_asked_and_the_old_one_told() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    let page = browser.fill("/account/email", &[("email", STRANGER)]).await;
    browser.post("/logout", &[]).await;
    browser.submit(&page, &[("code", &server.mailed_code(STRANGER).await)]).await.says("expired");

    browser.sign_in(OWNER, PASSWORD).await;
    let token = server.log_in(&mut browser).await;
    let page = browser.fill("/account/email", &[("email", STRANGER)]).await;
    browser
        .submit(&page, &[("code", &server.mailed_code(STRANGER).await)])
        .await
        .says("address is changed");
    server.mail(OWNER, "Email changed").await;
    assert_eq!(
        server.check(serde_json::json!({ "token": token })).await["user"]["email"],
        STRANGER
    );
}

#[tokio::test]
async fn a_disabled_account_is_out_at_once_and_stays_out() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    let (token, id) = (server.log_in(&mut browser).await, server.id_of(OWNER).await);
    operator::set_disabled(&server.app, &server.operator(), &id, true).await.unwrap();
    assert!(!server.accepts(&token).await);
    browser.sign_in(OWNER, PASSWORD).await.says("is disabled");
    server.browser().forgot_password(OWNER).await.says("is disabled");

    operator::set_disabled(&server.app, &server.operator(), &id, false).await.unwrap();
    assert!(!server.accepts(&token).await);
    browser.sign_in(OWNER, PASSWORD).await.says("Your account");
}

#[tokio::test]
async fn a_stolen_token_cannot_keep_the_owner_from_resetting() {
    let server = TestServer::start("").await;
    let (stolen, mut owner) =
        (server.log_in(&mut server.sign_up(OWNER).await).await, server.browser());
    let page = owner.forgot_password(OWNER).await;
    server.as_holder(&stolen, reqwest::Method::DELETE, "/v1/sessions?keep=current").await;
    owner.submit(&page, &[("password", OTHER_PASSWORD)]).await.says("Your account");
    assert!(!server.accepts(&stolen).await);
}

#[tokio::test]
async fn a_new_password_voids_reset_codes_and_sign_ins_under_way() {
    let server = TestServer::start("").await;
    let (mut owner, mut by_mail, mut by_password) =
        (server.sign_up(OWNER).await, server.browser(), server.browser());
    let (key, _) = owner.add_authenticator().await;
    let (asked, halfway) = (
        by_mail.fill("/forgot", &[("email", OWNER)]).await,
        by_password.sign_in(OWNER, PASSWORD).await,
    );
    owner
        .fill("/account/password", &[("password", OTHER_PASSWORD)])
        .await
        .says("password is changed");

    by_mail.submit(&asked, &[("code", &server.mailed_code(OWNER).await)]).await.says("expired");
    by_password.submit(&halfway, &[("code", &server.next_totp(&key))]).await.says("expired");
}

#[tokio::test]
async fn a_step_ends_after_ten_minutes() {
    let server = TestServer::start("").await;
    let mut browser = server.browser();
    let page = browser.fill("/forgot", &[("email", OWNER)]).await;
    let asked: serde_json::Value =
        serde_json::from_str(&browser.post("/passkey", &[]).await.html).unwrap();
    let challenge = text(&asked["challenge"]);
    server.advance(10 * MINUTE);
    browser.get(&page.target).await.says("expired");
    browser.post("/login", &[("challenge", &challenge), ("credential", "x")]).await.says("expired");
}

#[tokio::test]
async fn a_later_session_cannot_finish_a_change_of_email() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    let page = browser.fill("/account/email", &[("email", STRANGER)]).await;
    browser.sign_in(OWNER, PASSWORD).await;
    browser.submit(&page, &[("code", &server.mailed_code(STRANGER).await)]).await.says("expired");
}

#[tokio::test]
async fn a_new_email_voids_reset_codes_sent_to_the_old_one() {
    let server = TestServer::start("").await;
    let (mut owner, mut by_mail) = (server.sign_up(OWNER).await, server.browser());
    let asked = by_mail.fill("/forgot", &[("email", OWNER)]).await;
    let page = owner.fill("/account/email", &[("email", STRANGER)]).await;
    owner
        .submit(&page, &[("code", &server.mailed_code(STRANGER).await)])
        .await
        .says("address is changed");
    by_mail.submit(&asked, &[("code", &server.mailed_code(OWNER).await)]).await.says("expired");
}

#[tokio::test]
async fn a_new_password_forgets_the_other_known_browsers() {
    for by_reset in [false, true] {
        let server = TestServer::start("").await;
        let (mut thief, mut owner) = (server.sign_up(OWNER).await, server.browser());
        let page = if by_reset {
            owner.forgot_password(OWNER).await
        } else {
            owner.sign_in(OWNER, PASSWORD).await;
            owner.get("/account/password").await
        };
        owner.submit(&page, &[("password", OTHER_PASSWORD)]).await.says("Your account");
        for _ in 0..10 {
            server.browser().sign_in(OWNER, "a wrong guess").await;
        }
        assert_eq!(thief.sign_in(OWNER, "a wrong guess").await.status, 429);
    }
}

#[tokio::test]
async fn a_later_session_cannot_finish_setting_up_an_authenticator() {
    let server = TestServer::start("").await;
    let mut browser = server.sign_up(OWNER).await;
    let page = browser.fill("/account/second-factor", &[]).await;
    browser.sign_in(OWNER, PASSWORD).await;
    browser.submit(&page, &[("code", &server.next_totp(&page.values()[0]))]).await.says("expired");
}

#[tokio::test]
async fn the_code_that_turned_an_authenticator_on_signs_nobody_in() {
    let server = TestServer::start("").await;
    let (mut owner, mut onlooker) = (server.sign_up(OWNER).await, server.browser());
    let page = owner.fill("/account/second-factor", &[]).await;
    let code = server.next_totp(&page.values()[0]);
    owner.submit(&page, &[("code", &code)]).await.says("Save your recovery codes");
    let page = onlooker.sign_in(OWNER, PASSWORD).await;
    onlooker.submit(&page, &[("code", &code)]).await.says("isn't right");
}

#[tokio::test]
async fn one_password_entry_opens_one_session() {
    let server = TestServer::start("").await;
    let (key, _) = server.sign_up(OWNER).await.add_authenticator().await;
    let mut browser = server.browser();
    let page = browser.sign_in(OWNER, PASSWORD).await;
    browser.submit(&page, &[("code", &server.next_totp(&key))]).await.says("Your account");
    browser.submit(&page, &[("code", &server.next_totp(&key))]).await.says("already used");
}

#[tokio::test]
async fn removing_a_factor_or_renewing_the_codes_voids_a_reset_that_had_passed_them() {
    for change in ["/account/app/remove", "/account/recovery-codes"] {
        let server = TestServer::start("").await;
        let (mut owner, mut thief) = (server.sign_up(OWNER).await, server.browser());
        let (_, recovery_codes) = owner.add_authenticator().await;
        let page = thief.forgot_password(OWNER).await;
        let page = thief.submit(&page, &[("code", &recovery_codes[0])]).await;
        page.says("Choose a new password");

        owner.post(change, &[]).await;
        thief.submit(&page, &[("password", OTHER_PASSWORD)]).await.says("expired");
    }
}

#[tokio::test]
async fn a_disabled_account_gets_no_token_and_an_administrator_cannot_disable_their_own() {
    let server = TestServer::start("").await;
    let (id, _) = server.account(OWNER).await;
    let own_visit = server.operator().by(Actor::Admin(id.clone()));
    assert!(operator::set_disabled(&server.app, &own_visit, &id, true).await.is_err());

    operator::set_disabled(&server.app, &server.operator(), &id, true).await.unwrap();
    let token = create_api_token(&server.app, &server.operator(), &id, "ci", None).await;
    assert!(token.is_err());
}
