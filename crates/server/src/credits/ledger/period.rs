//! A month of credit, and when it ends.

use crate::base::clock::{DAY, Time};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Period {
    /// What months are counted from, without a subscription.
    pub anchor: Time,
    pub billing_start: Option<Time>,
    pub billing_end: Option<Time>,
    /// Counts resets, so that a refund can tell whether its charge is still on the meter.
    pub number: i64,
    /// A billing period that starts no later than this has had its credits.
    pub opened_at: Time,
    pub resets_at: Time,
    /// What the plan has given this period.
    pub allowance: i64,
    /// The highest percentage that the payer has been warned of this period.
    pub warned: i64,
    /// What has run over this period only because of the spending cap, and not been billed since.
    pub capped: i64,
}

impl Period {
    /// The period that follows this one and holds `now`, before it has an allowance.
    pub(super) fn next(self, now: Time) -> Self {
        let (number, resets_at) = (self.number + 1, self.end_after(now));
        Self { number, opened_at: now, resets_at, allowance: 0, warned: 0, capped: 0, ..self }
    }

    pub(super) fn end_after(&self, now: Time) -> Time {
        match self.billing_start.zip(self.billing_end) {
            Some((start, end)) => billed_month_end(start, end, now),
            None => month_end(self.anchor, now),
        }
    }

    /// When this month began by the calendar.
    pub(super) fn start(&self) -> Time {
        let origin = match self.billing_start.zip(self.billing_end) {
            Some((_, end)) if end < self.resets_at => end,
            Some((start, _)) => start,
            None => self.anchor,
        };
        // The last few days of a billing period belong to the month before them.
        let end = month_end(origin, self.resets_at - 5 * DAY);
        origin.add_months(end.month_number() - origin.month_number() - 1)
    }

    /// The share of the allowance that belongs to the part of the month before `time`.
    pub(super) fn allowance_until(&self, time: Time) -> i64 {
        let start = self.start();
        let [elapsed, length] = [time, self.resets_at].map(|end| start.until(end).as_millis());
        let share = u128::from(self.allowance.unsigned_abs()) * elapsed.min(length) / length.max(1);
        share.try_into().unwrap_or(self.allowance)
    }
}

/// The end of the month, counted from `anchor`, that holds `now`. Every end is counted from the
/// anchor itself, so 31 January leads to 28 February and then to 31 March.
fn month_end(anchor: Time, now: Time) -> Time {
    let months = (now.month_number() - anchor.month_number()).max(1);
    let end = anchor.add_months(months);
    if now < end { end } else { anchor.add_months(months + 1) }
}

/// The same for a subscriber: monthly within a longer billing period, and monthly on from its end
/// until the renewal is heard of.
fn billed_month_end(start: Time, end: Time, now: Time) -> Time {
    if end <= now {
        return month_end(end, now);
    }
    // A period from 28 February to 31 March is one month, not a month and three days.
    let month_end = month_end(start, now);
    if month_end + 4 * DAY > end { end } else { month_end }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(date: &str) -> Time {
        format!("{date}T09:00:00Z").parse::<jiff::Timestamp>().unwrap().into()
    }

    #[test]
    fn a_month_from_31_january_keeps_its_day() {
        let end = |now| month_end(day("2027-01-31"), day(now));
        assert_eq!(end("2027-01-31"), day("2027-02-28"));
        assert_eq!(end("2027-02-27"), day("2027-02-28"));
        assert_eq!(end("2027-02-28"), day("2027-03-31"));
        assert_eq!(end("2028-02-01"), day("2028-02-29"));
    }

    #[test]
    fn a_subscriber_follows_the_billing_period() {
        let end = |start, end, now| billed_month_end(day(start), day(end), day(now));
        assert_eq!(end("2027-02-28", "2027-03-31", "2027-03-01"), day("2027-03-31"));
        assert_eq!(end("2027-02-28", "2027-03-31", "2027-03-29"), day("2027-03-31"));
        assert_eq!(end("2027-01-10", "2028-01-10", "2027-06-15"), day("2027-07-10"));
        assert_eq!(end("2027-01-10", "2027-01-24", "2027-01-11"), day("2027-01-24"));
        assert_eq!(end("2027-01-10", "2027-02-10", "2027-02-12"), day("2027-03-10"));
    }

    #[test]
    fn a_month_starts_where_the_one_before_it_ended() {
        let start = |start, end, now| {
            let (billing_start, billing_end) = (Some(day(start)), Some(day(end)));
            Period { billing_start, billing_end, ..Period::default() }.next(day(now)).start()
        };
        assert_eq!(start("2027-01-31", "2027-02-28", "2027-02-27"), day("2027-01-31"));
        assert_eq!(start("2027-02-28", "2027-03-31", "2027-03-30"), day("2027-02-28"));
        assert_eq!(start("2027-01-31", "2028-01-31", "2027-02-02"), day("2027-01-31"));
        assert_eq!(start("2027-01-31", "2028-01-31", "2027-04-02"), day("2027-03-31"));
        assert_eq!(start("2027-01-10", "2027-01-12", "2027-01-11"), day("2027-01-10"));
        assert_eq!(start("2027-01-10", "2027-02-10", "2027-02-12"), day("2027-02-10"));
    }
}
