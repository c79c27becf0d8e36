//! When a month of credit ends.

use crate::base::clock::{DAY, Time};

/// The end of the month, counted from `anchor`, that holds `now`. Every end is counted from the
/// anchor itself, so 31 January leads to 28 February and then to 31 March.
pub fn month_end(anchor: Time, now: Time) -> Time {
    let months = (now.month_number() - anchor.month_number()).max(1);
    let end = anchor.add_months(months);
    if now < end { end } else { anchor.add_months(months + 1) }
}

/// The same for a subscriber: monthly within a longer billing period, and monthly on from its end
/// until the renewal is heard of.
pub fn billed_month_end(start: Time, end: Time, now: Time) -> Time {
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
}
