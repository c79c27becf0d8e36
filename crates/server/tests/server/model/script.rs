//! Plays random steps on the model, and writes down what a driver must do and must then find.

use std::collections::BTreeSet;

use doorbell_server::base::clock::{DAY, Time};
use doorbell_server::credits::ledger::Status;

use super::action::{Action, Subscription};
use super::observed::{Figures, Flows, Grant, History, Outcome};
use super::rules::Model;
use super::steps::{Case, End, Event, Move, Step, When};
use crate::support::SECOND;

/// Where a test server's clock starts: on a day that most months lack.
const START: &str = "2027-01-31T09:00:00Z";

pub struct Script {
    pub is_anonymous: bool,
    pub start: Time,
    pub turns: Vec<Turn>,
    /// The notable things that happen in it.
    pub seen: BTreeSet<String>,
}

pub struct Turn {
    pub now: Time,
    pub payer: usize,
    pub action: Action,
    pub is_batched: bool,
    pub outcome: Outcome,
    /// For each payer.
    pub figures: Vec<Figures>,
    /// For each payer, and then for their network.
    pub flows: Vec<Flows>,
    pub grants: Vec<Grant>,
    pub history: History,
}

impl Turn {
    /// A refusal for holds may count to the expiry that a hold had before it was settled or
    /// extended, which only brings the retry sooner.
    pub fn excuse(&self, mut found: Outcome) -> Outcome {
        if let (Ok(found), Ok(expected)) = (&mut found, &self.outcome)
            && found.limited_by.as_deref() == Some("holds")
            && (Some(1)..expected.retry_after).contains(&found.retry_after)
        {
            found.retry_after = expected.retry_after;
        }
        found
    }
}

struct Writer {
    model: Model,
    turns: Vec<Turn>,
}

impl Script {
    pub fn write(&Case { is_anonymous, ref moves }: &Case) -> Self {
        let start = Time::parse(START).unwrap();
        let model = if is_anonymous { Model::anonymous(start) } else { Model::account(start) };
        let mut writer = Writer { model, turns: Vec::new() };
        for &Move { step, payer, is_batched } in moves {
            if let Some((payer, action)) = writer.resolve(step, payer % writer.model.payers()) {
                writer.play(payer, action, is_batched);
            }
        }
        let Writer { model, turns } = writer;
        let noted = model.purses.iter().flat_map(|purse| &purse.seen).map(|&case| case.into());
        let refusals = turns.iter().filter_map(|turn| match &turn.outcome {
            Ok(reply) => reply.limited_by.as_ref().map(|limit| format!("limited by {limit}")),
            Err(status) => Some(format!("status {status}")),
        });
        let whose = if is_anonymous { "anonymous: " } else { "" };
        let seen = noted.chain(refusals).map(|case: String| format!("{whose}{case}")).collect();
        Self { is_anonymous, start, turns, seen }
    }
}

impl Writer {
    fn play(&mut self, payer: usize, action: Action, is_batched: bool) {
        let outcome = self.model.apply(payer, action);
        let model = &self.model;
        let flows: Vec<_> = model.purses.iter().map(|purse| purse.flows()).collect();
        assert!(flows.iter().all(Flows::are_conserved), "the model itself is wrong: {flows:?}");
        self.turns.push(Turn {
            now: model.now,
            payer,
            action,
            is_batched,
            outcome,
            figures: (0..model.payers()).map(|payer| model.figures(payer)).collect(),
            flows,
            grants: model.purses[0].listed_grants(),
            history: model.history(),
        });
    }

    fn wait_until(&mut self, time: Time) {
        let purse = &self.model.purses[0];
        let plan_end = purse.terms.assigned_until.filter(|&end| end <= time);
        let matters = purse.period.overrun > 0 || !purse.grants.is_empty();
        if let Some(end) = plan_end.filter(|_| matters) {
            self.model.wait_until(end);
            self.play(0, Action::Wait, false);
            self.store_meter();
        }
        self.model.wait_until(time);
    }

    /// The ledger doesn't live through what happens while nobody uses it. So a period may be closed
    /// under a plan that had ended before it, and a period opens only at its first use.
    /// Where that would show, this changes nothing but has the meter stored.
    fn store_meter(&mut self) {
        self.play(0, Action::Cap(self.model.purses[0].terms.cap), false);
    }

    /// Who does what, if the step has something to apply to.
    fn resolve(&mut self, step: Step, payer: usize) -> Option<(usize, Action)> {
        let receipts = || self.model.receipts.iter().rev();
        let holds = || receipts().filter_map(|receipt| Some((receipt.payer, receipt.hold?.name)));
        let time = |when: Option<When>| when.and_then(|when| self.time(when));
        Some(match step {
            Step::Do(action) => (payer, action),
            Step::Retry(back) => {
                let turns = self.turns.iter().rev().map(|turn| (turn.payer, turn.action));
                nth_or_last(turns.filter(|&(_, action)| action.has_key()), back)?
            }
            Step::Refund { back, cost } => {
                let keys = receipts().filter_map(|receipt| Some((receipt.payer, receipt.key?)));
                let (payer, key) = nth_or_last(keys, back)?;
                (payer, Action::Refund { cost, key })
            }
            Step::Settle { back, cost } => {
                let (payer, hold) = nth_or_last(holds(), back)?;
                (payer, Action::Settle { hold, cost })
            }
            Step::Extend { back, ttl } => {
                let (payer, hold) = nth_or_last(holds(), back)?;
                (payer, Action::Extend { hold, ttl })
            }
            Step::Grant { credits, expiry, key } => {
                (payer, Action::Grant { credits, expires_at: time(expiry), key })
            }
            Step::Assign { plan, until } => (payer, Action::Assign { plan, until: time(until) }),
            Step::Stripe(event) => (payer, Action::Subscribe(self.subscription_after(event))),
            Step::Wait(when) => {
                self.wait_until(self.time(when)?);
                (payer, Action::Wait)
            }
        })
    }

    fn time(&self, when: When) -> Option<Time> {
        let now = self.model.now;
        match when {
            When::In(span) => Some(now + span),
            When::Never => Some(Time::NEVER),
            When::Around(end, seconds) => {
                let ahead =
                    self.ends(end).into_iter().filter(|&end| now < end && end < Time::NEVER);
                Some(Time::from_seconds(ahead.min()?.seconds() + seconds))
            }
        }
    }

    fn ends(&self, end: End) -> Vec<Time> {
        let Model { purses, receipts, grant_keys, now, .. } = &self.model;
        let (purse, receipts) = (&purses[0], receipts.iter());
        match end {
            End::Hold => receipts.filter_map(|it| Some(it.open_hold(*now)?.expires_at)).collect(),
            End::Key => receipts.map(|receipt| receipt.forgotten_at()).collect(),
            End::Grant => purse.grants.iter().filter_map(|grant| grant.expires_at).collect(),
            End::GrantKey => grant_keys.iter().map(|&(.., forgotten_at)| forgotten_at).collect(),
            End::Window => {
                let windows = purses.iter().flat_map(|purse| &purse.windows);
                windows.map(|(&every, window)| window.opened_at + every).collect()
            }
            End::Plan => purse.terms.assigned_until.into_iter().collect(),
            End::Period => vec![purse.period.resets_at],
            End::Billing => purse.terms.subscription.iter().map(|it| it.end).collect(),
        }
    }

    /// Does as Stripe would.
    fn subscription_after(&mut self, event: Event) -> Option<Subscription> {
        let (old, now) = (self.model.purses[0].terms.subscription, self.model.now);
        match event {
            Event::Start { plan, status, metered, months } => {
                // No two billing periods begin in the same second.
                let start = now + SECOND;
                if status == Status::PastDue {
                    self.store_meter();
                }
                self.wait_until(start);
                self.play(0, Action::Wait, false);
                // Only a subscription that has begun can fall behind.
                let is_unpaid = status == Status::PastDue && old.is_none();
                let status = if is_unpaid { Status::Paid } else { status };
                let is_trial = status == Status::Trial;
                let end = if is_trial { start + 14 * DAY } else { start.add_months(months) };
                let id = old.map_or(self.turns.len(), |old| old.id);
                Some(Subscription { id, plan, status, metered, start, end })
            }
            Event::Invoice { is_paid } => {
                let mut new = old?;
                if new.status != Status::Trial || new.end <= now {
                    new.status = if is_paid { Status::Paid } else { Status::PastDue };
                }
                let first = new.end;
                for months in (1..).take_while(|months| first.add_months(months - 1) <= now) {
                    (new.start, new.end) = (new.end, first.add_months(months));
                }
                Some(new)
            }
            Event::Switch(plan) => Some(Subscription { plan, ..old? }),
            Event::Cancel => None,
        }
    }
}

fn nth_or_last<T>(items: impl Iterator<Item = T>, n: usize) -> Option<T> {
    items.take(n + 1).last()
}
