//! Which plan a payer is on, what they can be billed, and when their months end.

use doorbell_server::base::clock::{DAY, Time};
use doorbell_server::credits::ledger::Status;

use crate::model::action::Subscription;
use crate::model::plans::{Plan, plan};

#[derive(Default)]
pub struct Terms {
    pub default_plan: &'static str,
    /// Months are counted from here while there is no subscription.
    pub created_at: Time,
    pub assigned: Option<&'static str>,
    pub assigned_until: Option<Time>,
    pub subscription: Option<Subscription>,
    pub has_ever_subscribed: bool,
    /// The subscription has been paid for since it last was a trial.
    pub is_paid: bool,
    pub cap: Option<i64>,
}

impl Terms {
    pub fn plan(&self) -> &'static Plan {
        let subscribed = self.subscription.map(|subscription| subscription.plan);
        plan(self.assigned.or(subscribed).unwrap_or(self.default_plan))
    }

    /// The most overage in a period under this cap, where overage applies.
    pub fn overage_limit(&self, cap: Option<i64>) -> Option<i64> {
        let Subscription { status, metered, plan: subscribed, .. } = self.subscription?;
        let applies = status == Status::Paid && metered && subscribed == self.plan().name;
        let limit = self.plan().overage.filter(|_| applies)?;
        Some(limit.min(cap.unwrap_or(limit)))
    }

    /// The start and the end of the month that `now` is in.
    pub fn month(&self, now: Time) -> (Time, Time) {
        let (first, last) = match self.subscription {
            None => (self.created_at, Time::NEVER),
            Some(Subscription { start, end, .. }) if now < end => (start, end),
            Some(Subscription { end, .. }) => (end, Time::NEVER),
        };
        // From 28 February to 31 March is one month.
        let end =
            |n| Some(first.add_months(n)).filter(|&end| end + 4 * DAY <= last).unwrap_or(last);
        let mut months = (0..).map(|n| (first.add_months(n), end(n + 1)));
        months.find(|&(_, end)| now < end).unwrap()
    }
}
