//! Giving credits back to a meter's sources.

use super::book::Book;
use super::entry::{Entry, EntryKind};
use super::figures::Sources;
use super::grants::Grant;
use super::journal::DailyUsage;
use super::meter::Meter;
use super::receipt::{Draw, Receipt, Source};

impl Book<'_> {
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
        while self.expire_grant().is_some() {}
    }

    /// Frees credits of this period. Had they not been spent, less would have run over, been
    /// billed or been paid by grants afterwards, so those go first.
    fn undraw(&mut self, Draw { source, credits }: Draw) {
        let shortfall = match source {
            Source::Beyond => 0,
            _ => Sources::of(&self.meter, self.config).shortfall(),
        };
        let Meter { balances, grants, .. } = &mut self.meter;
        let overrun = credits.min(balances.overrun);
        let overage = (credits - overrun - shortfall).min(balances.overage).max(0);
        let rest = credits - overrun - overage;
        let restored = grants.restore_paid_overrun(rest - shortfall);
        let to_grants = if source == Source::PeriodGrant { rest } else { restored };
        balances.overrun -= overrun;
        balances.overage -= overage;
        balances.unreported -= overage;
        balances.grants += to_grants;
        balances.plan += rest - to_grants;
    }
}
