//! The ledger's rules for grants, plans and billing.

use std::time::Duration;

use super::book::Book;
use super::decide::Ledger;
use super::entry::{Balances, Entry, EntryKind};
use super::receipt::{Draw, Receipt, Source, key_in_use};
use super::request::{Expiry, Request};
use super::verdict::Verdict;
use crate::base::clock::Time;
use crate::base::config::MAX_CREDITS;
use crate::base::error::{Error, Result};

/// A grant may be sent again by a webhook's last retry, or by a script that is run twice.
const GRANT_KEY_LIFETIME: Duration = Duration::from_hours(400 * 24);

impl<'a> Ledger<'a> {
    pub(super) fn grant(
        &mut self,
        request: Request<'_>,
        known: Option<Receipt>,
        credits: i64,
        expiry: Expiry,
        note: &str,
    ) -> Result<Verdict> {
        // A retry may work its date out afresh, so any two dates count as the same.
        let source = match expiry {
            Expiry::PeriodEnd => Source::PeriodGrant,
            Expiry::At(Time::NEVER) => Source::Grant(Time::NEVER),
            Expiry::At(_) => Source::Grant(Time::EPOCH),
        };
        let draws = vec![Draw { source, credits }];
        match known {
            Some(receipt) if receipt.draws == draws => return self.standing(request, true),
            Some(receipt) if receipt.cost == credits => {
                return Err(key_in_use("a grant with another expiry"));
            }
            Some(receipt) => return Err(key_in_use(&format!("a grant of {}", receipt.cost))),
            None => {}
        }
        if !(1..=MAX_CREDITS).contains(&credits) {
            return Err(Error::invalid(format!(
                "`credits` must be a whole number from 1 to {MAX_CREDITS}."
            )));
        }
        if matches!(expiry, Expiry::At(time) if time <= self.now) {
            return Err(Error::invalid(
                "The expiry (`expires_at`) has passed. Give a later time, or \"never\".",
            ));
        }
        self.replenish(request.subject, |book| book.grant(credits, expiry, note));
        let expires_at = self.now + GRANT_KEY_LIFETIME;
        self.remember(
            request.key,
            Receipt { draws, expires_at, ..self.new_receipt(request, credits) },
        );
        self.standing(request, false)
    }

    pub(super) fn assign_plan(
        &mut self,
        request: Request<'_>,
        plan: Option<&str>,
        until: Option<Time>,
    ) -> Result<Verdict> {
        let plans = self.config.assignable_plans();
        if plan.is_some_and(|plan| !plans.contains(&plan)) {
            return Err(Error::invalid(format!("`plan` must be one of: {}.", plans.join(", "))));
        }
        if until.is_some() && plan.is_none() {
            return Err(Error::invalid("`until` needs a `plan` to end."));
        }
        if until.is_some_and(|until| until <= self.now) {
            return Err(Error::invalid("`until` has passed. Give a later time, or leave it out."));
        }
        self.change_terms(request, |book| {
            book.meter.membership.assigned_plan = plan.map(String::from);
            book.meter.membership.assigned_until = until;
            book.follow_plan(book.now);
        })
    }

    pub(super) fn set_spending_cap(
        &mut self,
        request: Request<'_>,
        cap: Option<i64>,
    ) -> Result<Verdict> {
        if cap.is_some_and(|cap| !(0..=MAX_CREDITS).contains(&cap)) {
            return Err(Error::invalid(format!(
                "The cap must be a whole number of credits, from 0 to {MAX_CREDITS}."
            )));
        }
        self.change_terms(request, |book| book.set_spending_cap(cap))
    }

    pub(super) fn change_terms(
        &mut self,
        request: Request<'_>,
        change: impl FnOnce(&mut Book<'a>),
    ) -> Result<Verdict> {
        self.replenish(request.subject, change);
        self.standing(request, false)
    }

    pub(super) fn report(&mut self, request: Request<'_>) -> Result<Verdict> {
        let unreported = self.meter(request.subject)?.balances.unreported;
        if unreported > 0 {
            let change = Balances { unreported: -unreported, ..Balances::default() };
            self.change(request.subject, |book| {
                book.post(Entry::new(EntryKind::Reported, book.now, change));
            });
        }
        self.standing(request, false)
    }
}
