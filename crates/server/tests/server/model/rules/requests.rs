//! Charges, holds and refunds, and the keys by which they are remembered.

use std::time::Duration;

use doorbell_server::base::clock::{DAY, Time};

use super::Model;
use super::charges::{Charge, Promise};
use crate::model::action::{HoldName, Key, Label};
use crate::model::observed::{Hold, Outcome, Reply};

/// A charge or a hold. None is ever thrown away.
#[derive(Default)]
pub struct Receipt {
    pub payer: usize,
    pub key: Option<Key>,
    pub label: Label,
    pub hold: Option<Held>,
    /// A hold has none until it is settled.
    pub cost: Option<i64>,
    pub charged_at: Time,
    /// One for each purse that paid.
    pub charges: Vec<Charge>,
    pub refunded: Option<i64>,
}

#[derive(Clone, Copy)]
pub struct Held {
    pub name: HoldName,
    pub shown: Hold,
    max: i64,
    cap: Option<i64>,
}

impl Receipt {
    pub fn open_hold(&self, now: Time) -> Option<Hold> {
        Some(self.hold?.shown).filter(|hold| self.cost.is_none() && now < hold.expires_at)
    }

    pub fn forgotten_at(&self) -> Time {
        self.charged_at.max(self.hold.map_or(Time::EPOCH, |hold| hold.shown.expires_at)) + DAY
    }
}

impl Model {
    fn find(&self, payer: usize, key: Option<Key>) -> Option<usize> {
        let name = (payer, Some(key?));
        let is_it = |it: &Receipt| (it.payer, it.key) == name && self.now < it.forgotten_at();
        self.receipts.iter().position(is_it)
    }

    fn find_hold(&self, payer: usize, name: HoldName) -> Result<(usize, Held), u16> {
        let index = self.find(payer, Some(name.key)).ok_or(404_u16)?;
        let held = self.receipts[index].hold.filter(|held| held.name == name).ok_or(404_u16)?;
        Ok((index, held))
    }

    fn charge(&mut self, index: usize, cost: i64) {
        let (now, receipt) = (self.now, &self.receipts[index]);
        let promise = receipt.hold.map(|Held { name, shown, cap, .. }| {
            let open_since = receipt.open_hold(now).map(|_| name.opened_at);
            Promise { credits: shown.credits, cap, open_since }
        });
        for purse in self.purses_of(receipt.payer) {
            let charge = self.purses[purse].charge(cost, promise.unwrap_or_default(), now);
            self.receipts[index].charges.push(charge);
        }
        (self.receipts[index].cost, self.receipts[index].charged_at) = (Some(cost), now);
    }

    /// A check, or with `is_done` a record.
    pub(super) fn spend(&mut self, new: Receipt, cost: i64, is_done: bool) -> Outcome {
        let (payer, earlier) = (new.payer, self.find(new.payer, new.key));
        let mut reply = Reply { allowed: Some(true), ..Reply::default() };
        if let Some(earlier) = earlier.map(|index| &self.receipts[index]) {
            if earlier.hold.is_some() || earlier.refunded.is_some() || earlier.cost != Some(cost) {
                return Err(409);
            }
            self.note("a repeated charge", true);
        } else {
            reply = self.judge(payer, cost.max(1));
            self.note(
                "limited by its network",
                self.remaining(payer) < cost && cost <= self.free(payer),
            );
            if cost > 0 && (is_done || reply.allowed == Some(true)) {
                self.receipts.push(new);
                self.charge(self.receipts.len() - 1, cost);
            }
        }
        Ok(Reply {
            replayed: earlier.is_some(),
            ..if is_done { self.judge(payer, 1) } else { reply }
        })
    }

    pub(super) fn refund(&mut self, payer: usize, key: Key, credits: i64) -> Outcome {
        let index = self.find(payer, Some(key)).ok_or(404_u16)?;
        let cost = self.receipts[index].cost.ok_or(409_u16)?;
        let replayed = self.receipts[index].refunded.is_some();
        if !replayed {
            let credits = if credits == 0 { cost } else { credits.min(cost) };
            self.note("a partial refund", credits < cost);
            for (purse, charge) in self.purses_of(payer).zip(&self.receipts[index].charges) {
                self.purses[purse].refund(charge, credits, self.now);
                self.purses[purse].pay_overrun();
            }
            self.receipts[index].refunded = Some(credits);
        }
        Ok(Reply { replayed, ..self.judge(payer, 1) })
    }

    pub(super) fn hold(&mut self, new: Receipt, min: i64, max: i64, ttl: Duration) -> Outcome {
        if let Some(earlier) = self.find(new.payer, new.key).map(|index| &self.receipts[index]) {
            let is_paid = earlier.cost > Some(0) && earlier.refunded.is_none();
            let stands = is_paid || earlier.open_hold(self.now).is_some();
            let held = earlier.hold.filter(|held| held.max == max && stands).ok_or(409_u16)?;
            self.note("a repeated hold", true);
            let hold = Some(held.shown);
            return Ok(Reply { allowed: Some(true), replayed: true, hold, ..Reply::default() });
        }
        let mut reply = self.judge(new.payer, min);
        if reply.allowed == Some(true) {
            let credits = max.min(self.remaining(new.payer));
            self.note("a partial hold", credits < max);
            let shown = Hold { credits, expires_at: self.now + ttl };
            let name = HoldName { key: new.key.unwrap(), opened_at: self.now };
            let cap = self.purses[new.payer].terms.cap;
            self.receipts.push(Receipt { hold: Some(Held { name, shown, max, cap }), ..new });
            reply.hold = Some(shown);
        }
        Ok(reply)
    }

    pub(super) fn settle(&mut self, payer: usize, name: HoldName, cost: i64) -> Outcome {
        let (index, held) = self.find_hold(payer, name)?;
        let earlier = self.receipts[index].cost;
        match earlier {
            Some(earlier) if earlier != cost => return Err(409),
            Some(_) => self.note("a repeated settle", true),
            None => {
                self.note("a late settle", held.shown.expires_at <= self.now);
                self.note("a settle above its hold", cost > held.shown.credits);
                self.charge(index, cost);
                self.drop_kept_grants();
            }
        }
        Ok(Reply { replayed: earlier.is_some(), ..Reply::default() })
    }

    pub(super) fn extend(&mut self, payer: usize, name: HoldName, ttl: Duration) -> Outcome {
        let (index, held) = self.find_hold(payer, name)?;
        let open = self.receipts[index].open_hold(self.now).ok_or(409_u16)?;
        let expires_at = (self.now + ttl).min(name.opened_at + DAY).max(open.expires_at);
        self.note("an extension", expires_at > open.expires_at);
        let shown = Hold { expires_at, ..open };
        self.receipts[index].hold = Some(Held { shown, ..held });
        Ok(Reply { hold: Some(shown), ..Reply::default() })
    }
}
