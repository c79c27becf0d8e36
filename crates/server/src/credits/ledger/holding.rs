//! The ledger's rules for holding, extending and settling.

use std::time::Duration;

use super::decide::Ledger;
use super::holds::{self, HoldId, HoldSize, HoldTerms};
use super::receipt::{KEY_LIFETIME, Receipt, key_in_use};
use super::request::Request;
use super::verdict::Verdict;
use crate::base::clock::Time;
use crate::base::error::{Error, Result};

impl Ledger<'_> {
    pub(super) fn hold(
        &mut self,
        request: Request<'_>,
        known: Option<Receipt>,
        size: HoldSize,
    ) -> Result<Verdict> {
        let key = request.key.ok_or_else(|| {
            Error::invalid("A `hold` needs an `idempotency_key`, so that a retry holds only once.")
        })?;
        if let Some(receipt) = known {
            let hold = same_hold(&receipt, size, self.now)?.describe(key);
            let verdict = self.replay(request)?;
            return Ok(Verdict { hold: verdict.refusal.is_none().then_some(hold), ..verdict });
        }
        let case = self.case(request)?;
        if let Some(refusal) = case.refusal(size.min, self.admit) {
            return Ok(case.verdict(Some(refusal)));
        }
        let terms = HoldTerms {
            opened_at: self.now,
            max: size.max,
            credits: size.max.min(case.remaining()),
            expires_at: self.now + size.ttl,
            spending_cap: case.own.membership.spending_cap,
        };
        let holder = Some(request.subject.to_owned());
        let receipt = Receipt { holder, ..self.new_receipt(request, terms.credits) };
        self.change_both(request.subject, &receipt, |book| {
            book.meter.holds.add(terms.credits, terms.expires_at);
        });
        self.keep_open(request, receipt, terms)
    }

    pub(super) fn extend(
        &mut self,
        request: Request<'_>,
        known: Option<Receipt>,
        opened_at: Time,
        ttl: Duration,
    ) -> Result<Verdict> {
        let (receipt, terms) = held(known, opened_at)?;
        let until = receipt.held_until.ok_or_else(|| {
            Error::conflict("That hold is settled. For more work, make a new one.")
        })?;
        if until <= self.now {
            return Err(Error::conflict(
                "That hold has expired. Settle it with what the work has cost, \
                 and make a new one for the rest.",
            ));
        }
        let expires_at = (self.now + ttl).min(terms.opened_at + holds::MAX_LIFETIME).max(until);
        self.keep_open(request, receipt, HoldTerms { expires_at, ..terms })
    }

    fn keep_open(
        &mut self,
        request: Request<'_>,
        receipt: Receipt,
        terms: HoldTerms,
    ) -> Result<Verdict> {
        let (held_until, expires_at) = (Some(terms.expires_at), terms.expires_at + KEY_LIFETIME);
        self.remember(
            request.key,
            Receipt { hold: Some(terms), held_until, expires_at, ..receipt },
        );
        let hold = request.key.map(|key| terms.describe(key));
        Ok(Verdict { hold, ..self.case(request)?.verdict(None) })
    }

    pub(super) fn settle(
        &mut self,
        request: Request<'_>,
        known: Option<Receipt>,
        opened_at: Time,
        cost: i64,
    ) -> Result<Verdict> {
        let (receipt, terms) = held(known, opened_at)?;
        let Some(until) = receipt.held_until else {
            if receipt.cost == cost {
                return self.standing(request, true);
            }
            return Err(Error::conflict(format!(
                "That hold was settled with a cost of {}. \
                 To give some back, refund it by its `idempotency_key`.",
                receipt.cost
            )));
        };
        let is_open = self.now < until;
        let expires_at = receipt.expires_at.max(self.now + KEY_LIFETIME);
        let settled =
            Receipt { cost, charged_at: self.now, held_until: None, expires_at, ..receipt };
        if is_open {
            self.change_both(request.subject, &settled, |book| {
                book.reinstate_lapsed(&terms, cost);
                book.meter.holds.release(terms.credits);
            });
        }
        match cost {
            0 => self.remember(request.key, settled),
            _ => self.charge(request, settled),
        }
        self.standing(request, false)
    }
}

fn held(receipt: Option<Receipt>, opened_at: Time) -> Result<(Receipt, HoldTerms)> {
    let terms = receipt.as_ref().and_then(|receipt| receipt.hold);
    receipt.zip(terms.filter(|terms| terms.opened_at == opened_at)).ok_or_else(HoldId::unknown)
}

fn same_hold(receipt: &Receipt, size: HoldSize, now: Time) -> Result<HoldTerms> {
    match receipt.hold {
        None => Err(key_in_use(&format!("a cost of {}", receipt.cost))),
        Some(terms) if terms.max != size.max => {
            Err(key_in_use(&format!("a hold of {}", terms.max)))
        }
        // Saying yes would serve work that can no longer be charged for.
        Some(_) if receipt.refunded || receipt.cost == 0 => Err(Error::conflict(
            "The hold with that `idempotency_key` was released or refunded. \
             Give a new attempt a new key.",
        )),
        // Its credits may have been spent since.
        Some(_) if receipt.held_until.is_some_and(|until| until <= now) => Err(Error::conflict(
            "The hold with that `idempotency_key` has expired. Give a new attempt a new key.",
        )),
        Some(terms) => Ok(terms),
    }
}
