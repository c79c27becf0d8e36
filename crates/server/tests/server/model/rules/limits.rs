//! What a payer has left once holds and their network are counted, and what is in the way.

use std::time::Duration;

use doorbell_server::base::clock::Time;

use super::Model;
use crate::model::observed::{Figures, Hold, Reply};

impl Model {
    /// The open holds that count against a purse.
    fn open_holds(&self, purse: usize) -> impl Iterator<Item = Hold> {
        let counted = move |payer| payer == purse || Some(purse) == self.network;
        let receipts = self.receipts.iter().filter(move |receipt| counted(receipt.payer));
        receipts.filter_map(|receipt| receipt.open_hold(self.now))
    }

    fn held(&self, purse: usize) -> i64 {
        self.open_holds(purse).map(|hold| hold.credits).sum()
    }

    pub(super) fn free(&self, purse: usize) -> i64 {
        let own = &self.purses[purse];
        (own.can_give(own.window_room(), own.terms.cap) - self.held(purse)).max(0)
    }

    pub(super) fn remaining(&self, payer: usize) -> i64 {
        self.purses_of(payer).map(|purse| self.free(purse)).min().unwrap()
    }

    pub fn figures(&self, payer: usize) -> Figures {
        self.purses[payer].figures(self.held(payer), self.remaining(payer))
    }

    /// Says whether `needed` credits can be spent, and if not, why. Where both a fingerprint and
    /// its network are short, the longer wait counts.
    pub(super) fn judge(&self, payer: usize, needed: i64) -> Reply {
        let short = self.purses_of(payer).filter(|&purse| self.free(purse) < needed);
        let limit = short.map(|purse| self.limit(purse, needed)).max_by_key(|&(_, time)| time);
        Reply {
            allowed: Some(limit.is_none()),
            limited_by: limit.map(|(name, _)| name.into()),
            retry_after: limit.map(|(_, time)| self.now.until(time).as_secs()),
            ..Reply::default()
        }
    }

    fn limit(&self, index: usize, needed: i64) -> (&'static str, Time) {
        let purse = &self.purses[index];
        let would_do = |window_room| purse.can_give(window_room, purse.terms.cap) >= needed;
        if would_do(purse.window_room()) {
            let expiries = self.open_holds(index).map(|hold| hold.expires_at);
            ("holds", expiries.fold(self.now + Duration::from_secs(10), Time::min))
        } else if would_do(i64::MAX) {
            let opened_at = |every| purse.windows.get(&every).map_or(self.now, |it| it.opened_at);
            let in_the_way = purse.window_rooms().filter(|&(_, room)| !would_do(room));
            ("window", in_the_way.map(|(every, _)| opened_at(every) + every).max().unwrap())
        } else if purse.can_give(i64::MAX, None) >= needed {
            ("spending_cap", purse.period.resets_at)
        } else {
            ("period", purse.period.resets_at)
        }
    }
}
