//! The random steps. There are few keys and few numbers, so that they collide.

use std::time::Duration;

use doorbell_server::base::clock::{DAY, HOUR, MINUTE};
use doorbell_server::credits::ledger::Status;
use proptest::prelude::*;
use proptest::{option, sample};

use super::action::{Action, Key};
use super::plans::FINGERPRINTS;
use crate::support::SECOND;

/// A step that names a hold or a time does so by what the steps before it have led to.
#[derive(Debug, Clone, Copy)]
pub enum Step {
    Do(Action),
    /// Repeats the request this many back, of those that have a key.
    Retry(usize),
    /// Like the next two, this counts back from the newest.
    Refund {
        back: usize,
        cost: i64,
    },
    Settle {
        back: usize,
        cost: i64,
    },
    Extend {
        back: usize,
        ttl: Duration,
    },
    Grant {
        credits: i64,
        expiry: Option<When>,
        key: Option<Key>,
    },
    Assign {
        plan: Option<&'static str>,
        until: Option<When>,
    },
    Stripe(Event),
    Wait(When),
}

#[derive(Debug, Clone, Copy)]
pub enum Event {
    /// Begins a subscription, or restarts the billing period of the one that there is.
    Start {
        plan: &'static str,
        status: Status,
        metered: bool,
        months: i64,
    },
    /// Renews the subscription if that is due, and says whether it is paid.
    Invoice {
        is_paid: bool,
    },
    Switch(&'static str),
    Cancel,
}

#[derive(Debug, Clone, Copy)]
pub enum When {
    In(Duration),
    /// This many seconds from the next such end.
    Around(End, i64),
    Never,
}

#[derive(Debug, Clone, Copy)]
pub enum End {
    Hold,
    Key,
    Grant,
    GrantKey,
    Window,
    Plan,
    Period,
    Billing,
}

#[derive(Debug, Clone, Copy)]
pub struct Move {
    pub step: Step,
    /// Where there are several payers.
    pub payer: usize,
    /// Whether the pure driver applies it in one batch with the move before.
    pub is_batched: bool,
}

#[derive(Debug, Clone)]
pub struct Case {
    pub is_anonymous: bool,
    pub moves: Vec<Move>,
}

pub fn case() -> impl Strategy<Value = Case> {
    let anonymous = prop_oneof![6 => request(), 1 => wait()];
    let account = || prop_oneof![12 => request(), 6 => change(), 3 => wait()];
    let paid = Event::Start { plan: "lite", status: Status::Paid, metered: true, months: 1 };
    let spend = |cost| Step::Do(Action::Record { cost, key: Some(0), label: "" });
    let grant = Step::Grant { credits: 12, expiry: Some(When::In(2 * MINUTE)), key: None };
    let hold = Step::Do(Action::Hold { min: 1, max: 5, ttl: DAY, key: 1, label: "" });
    let lapse = Step::Wait(When::Around(End::Grant, 0));
    let last_minute = Step::Wait(When::Around(End::Period, -60));
    let held_over = vec![Step::Stripe(paid), grant, hold, spend(10), lapse];
    // Chance alone seldom stays for long at the edge of overage, a grant or a period.
    prop_oneof![
        1 => starting_with(true, vec![], anonymous),
        3 => starting_with(false, vec![], account()),
        1 => starting_with(false, vec![last_minute], account()),
        1 => starting_with(false, vec![last_minute, grant, spend(25)], account()),
        1 => starting_with(false, held_over, account()),
        2 => starting_with(
            false,
            vec![Step::Stripe(paid), spend(10)],
            prop_oneof![6 => account(), 1 => cap()],
        ),
    ]
}

fn starting_with(
    is_anonymous: bool,
    opening: Vec<Step>,
    step: impl Strategy<Value = Step>,
) -> impl Strategy<Value = Case> {
    let one = (step, 0..FINGERPRINTS, prop::bool::weighted(0.5))
        .prop_map(|(step, payer, is_batched)| Move { step, payer, is_batched });
    prop::collection::vec(one, 0..=70).prop_map(move |rest| {
        let opening = opening.iter().map(|&step| Move { step, payer: 0, is_batched: false });
        Case { is_anonymous, moves: opening.chain(rest).collect() }
    })
}

fn one_of<T: Clone + std::fmt::Debug + 'static>(values: &[T]) -> impl Strategy<Value = T> + use<T> {
    sample::select(values.to_vec())
}

fn request() -> impl Strategy<Value = Step> {
    let cost = || one_of(&[0, 1, 4, 5, 10, 15, 30]);
    let ttl = || one_of(&[5 * SECOND, 10 * MINUTE, 6 * HOUR, DAY]);
    let (key, label, back) = (|| 0..16_u8, || one_of(&["", "a", "b"]), || one_of(&[0, 0, 1, 2, 4]));
    let charge = || (cost(), option::weighted(0.85, key()), label());
    let size = one_of(&[(1, 5), (5, 5), (1, 15), (10, 15), (1, 40)]);
    prop_oneof![
        5 => charge().prop_map(|(cost, key, label)| Step::Do(Action::Check { cost, key, label })),
        3 => charge().prop_map(|(cost, key, label)| Step::Do(Action::Record { cost, key, label })),
        4 => (size, ttl(), key(), label()).prop_map(|((min, max), ttl, key, label)| {
            Step::Do(Action::Hold { min, max, ttl, key, label })
        }),
        4 => (back(), cost()).prop_map(|(back, cost)| Step::Settle { back, cost }),
        1 => (back(), ttl()).prop_map(|(back, ttl)| Step::Extend { back, ttl }),
        4 => (back(), one_of(&[0, 0, 3, 12])).prop_map(|(back, cost)| Step::Refund { back, cost }),
        2 => back().prop_map(Step::Retry),
    ]
}

fn change() -> impl Strategy<Value = Step> {
    let sold = || one_of(&["lite", "lite", "plus", "pro"]);
    let status =
        one_of(&[Status::Paid, Status::Paid, Status::Paid, Status::Trial, Status::PastDue]);
    let start = (sold(), status, prop::bool::weighted(0.9), one_of(&[1, 1, 12]));
    let end = || {
        let spans = [Duration::ZERO, MINUTE, HOUR, 2 * DAY, 40 * DAY].map(When::In);
        prop_oneof![3 => one_of(&spans), 1 => around(&[End::Period, End::Grant])]
    };
    let expiry = option::weighted(0.7, prop_oneof![4 => end(), 1 => Just(When::Never)]);
    let plan = option::weighted(0.6, one_of(&["free", "lite", "plus", "pro"]));
    prop_oneof![
        8 => (one_of(&[2, 5, 12]), expiry, option::of(0..3_u8))
            .prop_map(|(credits, expiry, key)| Step::Grant { credits, expiry, key }),
        3 => (plan, option::of(end())).prop_map(|(plan, until)| Step::Assign { plan, until }),
        2 => cap(),
        4 => start.prop_map(|(plan, status, metered, months)| {
            Step::Stripe(Event::Start { plan, status, metered, months })
        }),
        3 => prop::bool::weighted(0.8).prop_map(|is_paid| Step::Stripe(Event::Invoice { is_paid })),
        2 => sold().prop_map(|plan| Step::Stripe(Event::Switch(plan))),
        1 => Just(Step::Stripe(Event::Cancel)),
        2 => Just(Step::Do(Action::Report)),
    ]
}

fn cap() -> impl Strategy<Value = Step> {
    option::weighted(0.6, one_of(&[0, 4, 18])).prop_map(|cap| Step::Do(Action::Cap(cap)))
}

fn wait() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => one_of(&[SECOND, SECOND, MINUTE, HOUR, 16 * HOUR, 9 * DAY].map(When::In)),
        12 => around(&[End::Hold, End::Key, End::Grant, End::Window, End::Plan, End::Period]),
        1 => around(&[End::Billing, End::Billing, End::GrantKey]),
    ]
    .prop_map(Step::Wait)
}

fn around(ends: &[End]) -> impl Strategy<Value = When> + use<> {
    (one_of(ends), -1..=1_i64).prop_map(|(end, seconds)| When::Around(end, seconds))
}
