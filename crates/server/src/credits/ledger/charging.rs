//! The ledger's rules for charges and refunds.

use super::book::Book;
use super::decide::Ledger;
use super::receipt::{Receipt, key_in_use};
use super::request::Request;
use super::verdict::Verdict;
use crate::base::error::{Error, Result};

impl Ledger<'_> {
    pub(super) fn check(
        &mut self,
        request: Request<'_>,
        known: Option<Receipt>,
        cost: i64,
    ) -> Result<Verdict> {
        if let Some(receipt) = known {
            return same_charge(&receipt, cost).and_then(|()| self.replay(request));
        }
        let refusal = self.case(request)?.refusal(cost.max(1), self.admit);
        if refusal.is_none() && cost > 0 {
            self.charge(request, self.new_receipt(request, cost));
        }
        Ok(self.case(request)?.verdict(refusal))
    }

    pub(super) fn record(
        &mut self,
        request: Request<'_>,
        known: Option<Receipt>,
        cost: i64,
    ) -> Result<Verdict> {
        if let Some(receipt) = known {
            return same_charge(&receipt, cost).and_then(|()| self.standing(request, true));
        }
        if cost > 0 {
            self.charge(request, self.new_receipt(request, cost));
        }
        self.standing(request, false)
    }

    pub(super) fn charge(&mut self, request: Request<'_>, mut receipt: Receipt) {
        if let Some(network) = &receipt.network {
            self.change(network, |book| book.spend(&receipt));
        }
        let spend = |book: &mut Book<'_>| (book.spend(&receipt), book.meter.period.number);
        (receipt.draws, receipt.period) = self.change(request.subject, spend).unwrap_or_default();
        self.remember(request.key, receipt);
    }

    pub(super) fn refund(
        &mut self,
        request: Request<'_>,
        known: Option<Receipt>,
        cost: i64,
    ) -> Result<Verdict> {
        let receipt = known.ok_or_else(|| {
            Error::not_found("No charge in the last 24 hours has that `idempotency_key`.")
        })?;
        if receipt.held_until.is_some() {
            return Err(Error::conflict(
                "That `idempotency_key` is a hold's, which has charged nothing yet. \
                 To release it, settle it with a `cost` of 0.",
            ));
        }
        if receipt.refunded {
            return self.standing(request, true);
        }
        let credits = if cost == 0 { receipt.cost } else { cost.min(receipt.cost) };
        let in_period = receipt.period == self.meter(request.subject)?.period.number;
        self.replenish(request.subject, |book| {
            book.refund(&receipt, &receipt.draws, credits, in_period)
        });
        if let Some(network) = &receipt.network {
            self.replenish(network, |book| book.refund(&receipt, &[], credits, in_period));
        }
        self.remember(request.key, Receipt { refunded: true, ..receipt });
        self.standing(request, false)
    }
}

fn same_charge(receipt: &Receipt, cost: i64) -> Result<()> {
    if receipt.hold.is_some() {
        return Err(key_in_use("a hold"));
    }
    // Saying yes would serve the work for nothing, and charging could charge a late duplicate.
    if receipt.refunded {
        return Err(Error::conflict(
            "The charge with that `idempotency_key` was refunded. Give a new attempt a new key.",
        ));
    }
    if receipt.cost != cost {
        return Err(key_in_use(&format!("a cost of {}", receipt.cost)));
    }
    Ok(())
}
