//! Plays a script on a real server and its database.

use std::collections::BTreeMap;
use std::sync::Arc;

use doorbell_server::base::clock::Time;
use doorbell_server::credits::ledger::Balances;
use doorbell_server::credits::quota;
use proptest::test_runner::TestCaseResult;
use reqwest::Method;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::action::{Action, HoldName, Key};
use super::observed::{Flows, History};
use super::script::{Script, Turn};
use super::stripe::Stripe;
use super::{plans, same};
use crate::support::{OWNER, Reply, TestServer, send, text};

struct Driver {
    server: TestServer,
    stripe: Arc<Stripe>,
    id: String,
    /// Anonymous callers have none.
    token: Option<String>,
    hold_ids: BTreeMap<(usize, HoldName), String>,
}

pub async fn play(script: &Script) -> TestCaseResult {
    let stripe = Stripe::start().await;
    let server = TestServer::start(&plans::settings(&stripe.url)).await;
    assert_eq!(server.app.now(), script.start);
    let (id, token) = server.account(OWNER).await;
    stripe.enrol(&server, &id).await;
    let token = (!script.is_anonymous).then_some(token);
    let mut driver = Driver { server, stripe, id, token, hold_ids: BTreeMap::new() };
    for turn in &script.turns {
        if let Action::Wait = turn.action {
            // Fills the token's cache, which must not outlast what it says.
            driver.ask("/v1/check", 0, None, json!({})).await;
        }
        driver.server.advance(driver.server.app.now().until(turn.now));
        if let Some(Reply { status, body, .. }) = driver.act(turn).await {
            let outcome = turn.excuse(if status == 200 { Ok(parse(&body)) } else { Err(status) });
            same("outcome", turn, &outcome, &turn.outcome)?;
            if outcome.is_ok() {
                same("reply's figures", turn, &parse(&body), &turn.figures[turn.payer])?;
            }
        }
        driver.compare_figures(turn).await?;
        let mut differences = Vec::new();
        quota::verify(&driver.server.app, |it| differences.extend(it.differences)).await.unwrap();
        same("differences", turn, &differences, &Vec::new())?;
        if !script.is_anonymous {
            driver.compare_records(turn).await?;
        }
    }
    Ok(())
}

impl Driver {
    /// Gives the reply, if the action is a call to the API.
    async fn act(&mut self, &Turn { payer, action, now, .. }: &Turn) -> Option<Reply> {
        let (server, id) = (&self.server, &self.id);
        let hold_path = |hold, verb| format!("/v1/holds/{}/{verb}", self.hold_ids[&(payer, hold)]);
        match action {
            Action::Check { cost, key, label } => {
                let body = json!({ "cost": cost, "label": label });
                return Some(self.ask("/v1/check", payer, key, body).await);
            }
            Action::Record { cost, key, label } => {
                let body = json!({ "cost": cost, "label": label });
                return Some(self.ask("/v1/usage", payer, key, body).await);
            }
            Action::Refund { cost, key } => {
                return Some(
                    self.ask("/v1/refund", payer, Some(key), json!({ "cost": cost })).await,
                );
            }
            Action::Hold { min, max, ttl, key, label } => {
                let hold = json!({ "min": min, "max": max, "ttl": ttl.as_secs() });
                let body = json!({ "hold": hold, "label": label });
                let reply = self.ask("/v1/check", payer, Some(key), body).await;
                if let Some(id) = reply.body["hold"].get("id") {
                    self.hold_ids.insert((payer, HoldName { key, opened_at: now }), text(id));
                }
                return Some(reply);
            }
            Action::Settle { hold, cost } => {
                return Some(
                    server.post(&hold_path(hold, "settle"), json!({ "cost": cost })).await,
                );
            }
            Action::Extend { hold, ttl } => {
                let body = json!({ "ttl": ttl.as_secs() });
                return Some(server.post(&hold_path(hold, "extend"), body).await);
            }
            Action::Grant { credits, expires_at, key } => {
                let is_for_ever = expires_at == Some(Time::NEVER);
                let body = json!({
                    "credits": credits,
                    "expires_at": if is_for_ever { json!("never") } else { json!(expires_at) },
                    "idempotency_key": key.map(|key| key.to_string()),
                });
                return Some(server.post(&format!("/v1/users/{id}/grants"), body).await);
            }
            Action::Assign { plan, until } => {
                let request = server.request(Method::PUT, &format!("/v1/users/{id}/plan"));
                let body = json!({ "plan": plan, "until": until });
                return Some(send(request.bearer_auth(&server.key).json(&body)).await);
            }
            Action::Cap(cap) => {
                quota::set_spending_cap(&server.app, &server.operator(), id, cap).await.unwrap();
            }
            Action::Subscribe(subscription) => {
                *self.stripe.subscription.lock() = subscription;
                self.stripe.notify(server).await;
            }
            Action::Report => self.stripe.notify(server).await,
            Action::Wait => {}
        }
        None
    }

    async fn ask(&self, path: &str, payer: usize, key: Option<Key>, mut body: Value) -> Reply {
        body["idempotency_key"] = json!(key.map(|key| key.to_string()));
        if let Some(token) = &self.token {
            body["token"] = json!(token);
        } else {
            body["fingerprint_id"] = json!(format!("laptop-{payer}"));
            body["address"] = json!("192.0.2.1");
        }
        self.server.post(path, body).await
    }

    async fn compare_figures(&self, turn: &Turn) -> TestCaseResult {
        for (payer, expected) in turn.figures.iter().enumerate() {
            let read = self.ask("/v1/check", payer, None, json!({})).await.ok();
            same("figures", turn, &parse(&read), expected)?;
        }
        Ok(())
    }

    async fn compare_records(&self, turn: &Turn) -> TestCaseResult {
        let app = &self.server.app;
        let told = self.stripe.reported();
        let statement = quota::statement(app, &self.id, u32::MAX).await.unwrap();
        same("grants", turn, &parse(&json!(statement.figures)["grants"]), &turn.grants)?;

        let (mut flows, mut balances) = (Flows::default(), Balances::default());
        for line in &statement.entries {
            flows.add(line.entry.kind, line.entry.change);
            balances = balances + line.entry.change;
        }
        // The server also reports at times of its own choosing, so it may be ahead of the model.
        let expected = Flows { reported: flows.reported, ..turn.flows[0] };
        same("flows", turn, &flows.ending_at(balances), &expected)?;
        same("no credit reported twice", turn, &told.min(flows.reported), &told)?;
        if let Action::Report = turn.action {
            same("overage told to Stripe", turn, &told, &flows.reported.max(expected.billed))?;
        }

        let mut history = History::new();
        for usage in quota::history(app, &self.id, Time::EPOCH).await.unwrap() {
            *history.entry((usage.day, usage.label)).or_default() += usage.credits;
        }
        history.retain(|_, credits| *credits != 0);
        same("history", turn, &history, &turn.history)
    }
}

fn parse<T: DeserializeOwned>(value: &Value) -> T {
    T::deserialize(value).unwrap_or_else(|error| panic!("{error} in {value}"))
}
