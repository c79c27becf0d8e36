//! Random charges, retries, refunds, plan changes and month ends, against a model too simple to
//! be wrong.

use std::collections::HashMap;

use doorbell_server::base::clock::Time;
use doorbell_server::credits::quota;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::json;

use crate::support::*;

#[derive(Debug, Clone)]
enum Step {
    Check { cost: i64, key: Option<u8> },
    Record { cost: i64, key: Option<u8> },
    Refund { key: u8 },
    Plan { pro: bool },
    Grant(i64),
    Wait { hours: u32 },
}

fn step() -> impl Strategy<Value = Step> {
    let (cost, key) =
        (|| prop::sample::select(vec![0, 1, 7, 30]), || prop::option::weighted(0.8, 0..6_u8));
    prop_oneof![
        8 => (cost(), key()).prop_map(|(cost, key)| Step::Check { cost, key }),
        2 => (cost(), key()).prop_map(|(cost, key)| Step::Record { cost, key }),
        3 => (0..6_u8).prop_map(|key| Step::Refund { key }),
        1 => any::<bool>().prop_map(|pro| Step::Plan { pro }),
        1 => (1..20_i64).prop_map(Step::Grant),
        3 => prop::sample::select(vec![1, 23, 24, 28 * 24 - 1, 31 * 24])
            .prop_map(|hours| Step::Wait { hours }),
    ]
}

struct Charge {
    at: Time,
    cost: i64,
    refunded: bool,
}

/// Keeps every event, and works each figure out afresh.
#[derive(Default)]
struct Model {
    created: Time,
    pro: bool,
    charges: Vec<Charge>,
    by_key: HashMap<u8, usize>,
    grants: Vec<(Time, i64)>,
}

impl Model {
    fn month(&self, now: Time) -> (Time, Time) {
        (0..)
            .map(|n| (self.created.add_months(n), self.created.add_months(n + 1)))
            .find(|(_, end)| now < *end)
            .unwrap()
    }

    fn used_since(&self, start: Time) -> i64 {
        self.charges
            .iter()
            .filter(|charge| charge.at >= start && !charge.refunded)
            .map(|charge| charge.cost)
            .sum()
    }

    fn limit(&self, now: Time) -> i64 {
        let granted: i64 = self
            .grants
            .iter()
            .filter(|(at, _)| *at >= self.month(now).0)
            .map(|(_, credits)| credits)
            .sum();
        granted + if self.pro { 90 } else { 50 }
    }

    fn left(&self, now: Time) -> i64 {
        (self.limit(now) - self.used_since(self.month(now).0)).max(0)
    }

    fn remembered(&mut self, key: Option<u8>, now: Time) -> Option<&mut Charge> {
        Some(&mut self.charges[*self.by_key.get(&key?)?]).filter(|charge| now < charge.at + DAY)
    }

    /// Gives `allowed` and `replayed`, or the status of a refusal.
    fn charge(
        &mut self,
        cost: i64,
        key: Option<u8>,
        always: bool,
        now: Time,
    ) -> Result<(bool, bool), u16> {
        match self.remembered(key, now) {
            Some(charge) if charge.refunded || charge.cost != cost => return Err(409),
            Some(_) => return Ok((!always || self.left(now) > 0, true)),
            None => {}
        }
        if !always && self.left(now) < cost.max(1) {
            return Ok((false, false));
        }
        if cost > 0 {
            self.by_key.extend(key.map(|key| (key, self.charges.len())));
            self.charges.push(Charge { at: now, cost, refunded: false });
        }
        Ok((!always || self.left(now) > 0, false))
    }

    fn refund(&mut self, key: u8, now: Time) -> Result<(bool, bool), u16> {
        let replayed =
            std::mem::replace(&mut self.remembered(Some(key), now).ok_or(404_u16)?.refunded, true);
        Ok((self.left(now) > 0, replayed))
    }
}

async fn play(steps: Vec<Step>) {
    let server = TestServer::start("[plans.free]\ncredits = 50\n[plans.pro]\ncredits = 90").await;
    let ((id, token), app) = (server.account(OWNER).await, &server.app);
    let mut model = Model { created: app.now(), ..Model::default() };
    let ask = async |path, cost: Option<i64>, key: Option<u8>| {
        let key = key.map(|key| key.to_string());
        let request = json!({ "token": token, "cost": cost, "idempotency_key": key });
        let reply = server.post(path, request).await;
        if reply.status == 200 {
            Ok((reply.body["allowed"] == true, reply.body["replayed"] == true))
        } else {
            Err(reply.status)
        }
    };
    for step in steps {
        let now = app.now();
        match step {
            Step::Check { cost, key } => assert_eq!(
                ask("/v1/check", Some(cost), key).await,
                model.charge(cost, key, false, now)
            ),
            Step::Record { cost, key } => assert_eq!(
                ask("/v1/usage", Some(cost), key).await,
                model.charge(cost, key, true, now)
            ),
            Step::Refund { key } => {
                assert_eq!(ask("/v1/refund", None, Some(key)).await, model.refund(key, now))
            }
            Step::Plan { pro } => {
                quota::assign_plan(app, &server.operator(), &id, pro.then_some("pro"), None)
                    .await
                    .unwrap();
                model.pro = pro;
            }
            Step::Grant(credits) => {
                server
                    .post(&format!("/v1/users/{id}/grants"), json!({ "credits": credits }))
                    .await
                    .ok();
                model.grants.push((now, credits));
            }
            Step::Wait { hours } => server.advance(hours * HOUR),
        }
        let (now, read) = (app.now(), server.check(json!({ "token": token })).await);
        let (start, end) = model.month(now);
        assert_eq!(
            [&read["usage"], &read["limit"], &read["remaining"]],
            [model.used_since(start), model.limit(now), model.left(now)]
        );
        assert_eq!(read["resets_at"], json!(end));
    }
    let history = quota::history(app, &id, Time::EPOCH).await.unwrap();
    assert_eq!(history.iter().map(|day| day.credits).sum::<i64>(), model.used_since(Time::EPOCH));
}

#[test]
fn the_quota_agrees_with_the_model() {
    let config = Config {
        cases: 12,
        rng_seed: RngSeed::Fixed(7400),
        failure_persistence: None,
        max_shrink_iters: 50,
        ..Config::default()
    };
    let played = TestRunner::new(config).run(&prop::collection::vec(step(), 100), |steps| {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(play(steps));
        Ok(())
    });
    played.unwrap();
}
