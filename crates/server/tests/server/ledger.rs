//! The ledger over a long life: many grants, many holds, and entries that grow old.

use doorbell_server::base::clock::Time;
use doorbell_server::credits::ledger::{
    Book, EntryKind, Expiry, Grant, HoldSize, Ledger, Limit, Meter, Operation, Reason, Request,
};
use doorbell_server::credits::quota::{self, NewGrant};
use doorbell_server::node::sweep;
use serde_json::json;

use crate::support::*;

const PLANS: &str = "[plans.free]\ncredits = 100";

/// A ledger with one new account in it, named `payer`.
fn new_ledger(server: &TestServer) -> Ledger<'_> {
    let (config, now) = (&server.app.config, server.app.now());
    let mut meter = Meter { subject: "payer".to_owned().into(), ..Meter::default() };
    meter.period.anchor = now;
    Ledger::new(config, now, &|_, _| Ok(()), [Book::open(config, meter, now)], [].into())
}

async fn assert_verified(server: &TestServer) -> u64 {
    let differs = |found: quota::Discrepancy| panic!("{:?}", found.differences);
    quota::verify(&server.app, differs).await.unwrap()
}

#[tokio::test]
async fn a_charge_loads_only_the_grants_that_it_reaches() {
    let server = TestServer::start(PLANS).await;
    let (config, now) = (&server.app.config, server.app.now());
    let expiry = |n: u32| now + 90 * DAY + n * MINUTE;
    let mut ledger = new_ledger(&server);
    for n in 0..10_000 {
        let grant =
            Operation::Grant { credits: 10, expiry: Expiry::At(expiry(n)), note: "".into() };
        assert!(!ledger.apply(Request::new("payer", &grant)).unwrap().replayed);
    }
    let stored = ledger.into_changes().meters.remove(0).meter;
    assert!(format!("{stored:?}").len() < 2000, "the meter grows with its grants");

    let grants_loaded_for = |cost| {
        let (mut book, mut loaded) = (Book::open(config, stored.clone(), now + 40 * DAY), 0);
        while let Some(expires_at) = book.missing_grants(cost) {
            loaded += 1;
            book.load_grants(&[Grant { expires_at, credits: 10 }], Some(expiry(loaded)));
        }
        loaded
    };
    assert_eq!([0, 100, 101, 110, 111, 400].map(grants_loaded_for), [0, 0, 1, 1, 2, 30]);
}

#[tokio::test]
async fn a_charge_and_its_refund_can_span_many_pages_of_grants() {
    let server = TestServer::start(PLANS).await;
    let ((id, token), now) = (server.account(OWNER).await, server.app.now());
    for n in 1..=150 {
        let grant =
            NewGrant { credits: 2, expiry: Expiry::At(now + n * DAY), ..NewGrant::default() };
        quota::grant(&server.app, &server.operator(), &id, grant).await.unwrap();
    }
    let charge = |cost| json!({ "token": token, "cost": cost, "idempotency_key": "large" });
    // The period ends after 28 days, so the grants of 122 days outlast it.
    assert_eq!(server.check(json!({ "token": token })).await["balance"], 244);
    assert_eq!(server.check(charge(391)).await["balance"], 9);
    assert_eq!(server.post("/v1/refund", charge(201)).await.ok()["balance"], 210);
    server.advance(140 * DAY);
    assert_eq!(server.check(json!({ "token": token })).await["remaining"], 120);
    assert_verified(&server).await;
}

#[tokio::test]
async fn a_payer_has_at_most_five_thousand_open_holds() {
    let server = TestServer::start("[plans.free]\ncredits = 1000000").await;
    let mut ledger = new_ledger(&server);
    let hold = Operation::Hold(HoldSize::new(None, 1.0, None).unwrap());
    let mut refusals = (0..=5000_u128).filter_map(|n| {
        let request = Request { key: Some(n.to_be_bytes()), ..Request::new("payer", &hold) };
        Some((n, ledger.apply(request).unwrap().refusal?))
    });
    let Some((5000, Reason::QuotaExceeded(shortage))) = refusals.next() else { panic!() };
    assert_eq!(shortage.limit, Limit::Holds);
}

#[tokio::test]
async fn a_clock_that_goes_back_releases_no_hold_twice() {
    let server = TestServer::start(PLANS).await;
    let (_, token) = server.account(OWNER).await;
    let hold = async |key: &str, max, ttl| {
        let hold = json!({ "max": max, "ttl": ttl });
        server.check(json!({ "token": token, "hold": hold, "idempotency_key": key })).await
    };
    let first = text(&hold("first", 30, 10).await["hold"]["id"]);
    server.advance(10 * SECOND);
    assert_eq!(hold("second", 50, 600).await["held"], 50);
    server.turn_back(SECOND);
    let settled =
        server.post(&format!("/v1/holds/{first}/settle"), json!({ "cost": 5 })).await.ok();
    assert_eq!([&settled["held"], &settled["remaining"]], [50, 45]);
}

#[tokio::test]
async fn a_hold_that_was_swept_unsettled_holds_nothing() {
    let server = TestServer::start(PLANS).await;
    let (_, token) = server.account(OWNER).await;
    server.check(json!({ "token": token, "hold": { "max": 100 }, "idempotency_key": "a" })).await;
    server.advance(2 * DAY);
    sweep::sweep(&server.app, server.app.now()).await.unwrap();
    assert_eq!(server.rows("SELECT cost FROM receipts").await, [""; 0]);
    assert_verified(&server).await;
    assert_eq!(server.check(json!({ "token": token })).await["remaining"], 100);
}

#[tokio::test]
async fn old_entries_are_brought_forward_and_still_add_up() {
    let server = TestServer::start(PLANS).await;
    let (id, token) = server.account(OWNER).await;
    let grant = NewGrant { credits: 70, expiry: Expiry::At(Time::NEVER), ..NewGrant::default() };
    quota::grant(&server.app, &server.operator(), &id, grant).await.unwrap();
    for label in ["a", "b"] {
        server.check(json!({ "token": token, "cost": 60, "label": label })).await;
    }
    server.advance(500 * DAY);
    server.check(json!({ "token": token, "cost": 1 })).await;
    sweep::sweep(&server.app, server.app.now()).await.unwrap();

    let statement = quota::statement(&server.app, &id, 100).await.unwrap();
    let lines: Vec<_> = statement.entries.iter().map(|line| (line.entry.kind, line.left)).collect();
    assert_eq!(
        lines,
        [(EntryKind::Opening, 50), (EntryKind::Allowance, 150), (EntryKind::Spent, 149)]
    );
    assert_verified(&server).await;
}

#[tokio::test]
async fn verifying_reaches_every_payer_once() {
    let server = TestServer::start("").await;
    let charges = (0..250).map(|n| {
        let address = format!("10.0.{n}.1");
        server.check(json!({ "fingerprint_id": format!("{n}"), "address": address, "cost": 1 }))
    });
    futures_util::future::join_all(charges).await;
    assert_eq!(assert_verified(&server).await, 500);
}

#[tokio::test]
async fn raising_or_removing_a_cap_needs_a_recent_sign_in_and_lowering_it_does_not() {
    let server = TestServer::start(PLANS).await;
    let mut browser = server.sign_up(OWNER).await;
    server.advance(10 * MINUTE);
    for (cap, leads_to) in
        [("50", "/account"), ("40", "/account"), ("41", "/login"), ("", "/login")]
    {
        assert_eq!(browser.post("/account/cap", &[("cap", cap)]).await.path(), leads_to, "{cap}");
    }
    let figures = quota::figures(&server.app, &server.id_of(OWNER).await, server.app.now()).await;
    assert_eq!(figures.unwrap().details.spending_cap, Some(40));
}
