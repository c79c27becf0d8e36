//! Drawing credits from a meter's sources, and giving them back.

use super::book::Book;
use super::changes::Warning;
use super::entry::{Balances, Entry, EntryKind};
use super::figures::Sources;
use super::grants::Grant;
use super::journal::DailyUsage;
use super::meter::Meter;
use super::receipt::{Draw, Receipt, Source};
use super::request::Expiry;
use crate::base::clock::Time;

impl Book<'_> {
    /// Draws the receipt's whole cost, whether or not there is enough, and says from where.
    pub(super) fn spend(&mut self, receipt: &Receipt, spending_cap: Option<i64>) -> Vec<Draw> {
        let (cost, plan) = (receipt.cost, self.meter.plan(self.config).1);
        let mut sources = Sources::of(&self.meter, self.config);
        sources.spending_cap = spending_cap;
        let (allowance, window_room) = (sources.allowance(), sources.window_room());
        let overage_room = if window_room < allowance { 0 } else { sources.overage_room() };

        let in_windows = cost.min(allowance).min(window_room);
        let (mut change, mut draws) = (Balances::spending(cost, 0, 0, 0), Vec::new());
        if in_windows < cost {
            let from_grants = self.draw_grants(cost - in_windows);
            let uncovered = cost - in_windows - sum(&from_grants);
            // Windows limit the work that may start. Work that is done is still the allowance's.
            let past_windows = uncovered.min(allowance - in_windows);
            let beyond = uncovered - past_windows;
            let overage = beyond.min(overage_room);
            change = Balances::spending(cost, sum(&from_grants), overage, beyond - overage);

            draws.push(Draw { source: Source::Plan, credits: in_windows });
            draws.extend(from_grants);
            draws.push(Draw { source: Source::Plan, credits: past_windows });
            draws.push(Draw { source: Source::Beyond, credits: beyond });
            draws.retain(|draw| draw.credits > 0);
        }

        let Meter { balances, windows, journal, .. } = &mut self.meter;
        *balances = *balances + change;
        windows.draw(&plan.windows, -change.plan, self.now);
        let run = (self.now.start_of_day(), receipt.session_id.as_str(), receipt.label.as_str());
        journal.add_charge(&mut self.filed, run, change);
        self.warn();
        draws
    }

    /// The soonest to expire first. The caller enters what is drawn.
    fn draw_grants(&mut self, mut wanted: i64) -> Vec<Draw> {
        let mut period_grants = Sources::of(&self.meter, self.config).period_grants();
        let Meter { grants, period, .. } = &mut self.meter;
        let mut next = |wanted: i64| {
            let by = if period_grants > 0 { period.resets_at } else { Time::NEVER };
            if let Some(Grant { expires_at, credits }) = grants.take(wanted, by) {
                return Some(Draw { source: Source::Grant(expires_at), credits });
            }
            let credits = wanted.min(std::mem::take(&mut period_grants));
            (credits > 0).then_some(Draw { source: Source::PeriodGrant, credits })
        };
        std::iter::from_fn(|| next(wanted).inspect(|draw| wanted -= draw.credits)).collect()
    }

    fn warn(&mut self) {
        let sources = Sources::of(&self.meter, self.config);
        let (left, included) =
            (sources.allowance() + sources.grants(), self.meter.balances.included());
        let warning = match left {
            _ if included == 0 || self.meter.subject.kind.is_anonymous() => return,
            0 => Warning::Spent,
            _ if left <= included / 5 => Warning::RunningLow,
            _ => return,
        };
        if self.meter.period.warned < warning as i64 {
            self.meter.period.warned = warning as i64;
            self.warning = Some(warning);
        }
    }

    pub(super) fn grant(&mut self, credits: i64, expiry: Expiry, note: &str) {
        let change = Balances { grants: credits, ..Balances::default() };
        let mut entry =
            Entry { note: note.into(), ..Entry::new(EntryKind::Granted, self.now, change) };
        if let Expiry::At(expires_at) = expiry {
            self.meter.grants.add(Grant { expires_at, credits });
            entry.expires_at = Some(expires_at);
        }
        self.post(entry);
    }

    /// While there is an overrun there are no dated grants, so none needs to have been loaded.
    pub(super) fn pay_overrun(&mut self) {
        let overrun = self.meter.balances.overrun;
        if overrun == 0 {
            return;
        }
        let from_plan = overrun.min(Sources::of(&self.meter, self.config).allowance());
        let draws = self.draw_grants(overrun - from_plan);
        for &Draw { source, credits } in &draws {
            if let Source::Grant(expires_at) = source {
                self.meter.grants.note_paid_overrun(Grant { expires_at, credits });
            }
        }
        let paid = Balances { plan: -from_plan, grants: -sum(&draws), ..Balances::default() };
        let change = Balances { overrun: paid.left(), ..paid };
        self.post(Entry::new(EntryKind::OverrunPaid, self.now, change));
    }

    /// Undoes the last `credits` of a charge. No draws means that the allowance gave it all.
    pub(super) fn refund(
        &mut self,
        receipt: &Receipt,
        draws: &[Draw],
        credits: i64,
        in_period: bool,
    ) {
        let all_from_plan = [Draw { source: Source::Plan, credits: receipt.cost }];
        let (before, mut left) = (self.meter.balances, credits);
        for draw in if draws.is_empty() { &all_from_plan } else { draws }.iter().rev() {
            let credits = left.min(draw.credits);
            left -= credits;
            if draw.source == Source::Plan {
                self.meter.windows.give_back(credits, receipt.charged_at);
            }
            match draw.source {
                Source::Grant(expires_at) if credits > 0 => {
                    self.meter.grants.add(Grant { expires_at, credits });
                    self.meter.balances.grants += credits;
                }
                source if in_period => self.undraw(Draw { source, credits }),
                _ => {}
            }
        }
        let mut change = std::mem::replace(&mut self.meter.balances, before) - before;
        change.used = if in_period { -credits } else { 0 };
        let kind = if in_period { EntryKind::Refunded } else { EntryKind::Returned };
        self.post(Entry { label: receipt.label.clone(), ..Entry::new(kind, self.now, change) });
        self.filed.usage.push(DailyUsage {
            day: receipt.charged_at.start_of_day(),
            session_id: receipt.session_id.clone(),
            label: receipt.label.clone(),
            credits: -credits,
        });
        self.expire_grants();
    }

    /// Frees credits of this period. Had they not been spent, less would have run over or been
    /// billed, so those go first.
    fn undraw(&mut self, Draw { source, credits }: Draw) {
        let shortfall = match source {
            Source::Beyond => 0,
            _ => Sources::of(&self.meter, self.config).shortfall(),
        };
        let Meter { balances, grants, .. } = &mut self.meter;
        let overrun = credits.min(balances.overrun);
        let overage = (credits - overrun - shortfall).min(balances.overage).max(0);
        let rest = credits - overrun - overage;
        let to_grants = match source {
            Source::PeriodGrant => rest,
            Source::Beyond => grants.restore_paid_overrun(rest),
            Source::Plan | Source::Grant(_) => 0,
        };
        balances.overrun -= overrun;
        balances.overage -= overage;
        balances.unreported -= overage;
        balances.grants += to_grants;
        balances.plan += rest - to_grants;
    }
}

fn sum(draws: &[Draw]) -> i64 {
    draws.iter().map(|draw| draw.credits).sum()
}
