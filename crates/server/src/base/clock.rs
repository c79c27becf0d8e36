//! Time. It is read once per request and passed in, so that tests of expiry never sleep.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use doorbell_protocol::text::trim_pasted;
use jiff::tz::Offset;
use jiff::{Span, Timestamp};
use serde::{Deserialize, Serialize};

pub const MINUTE: Duration = Duration::from_mins(1);
pub const HOUR: Duration = Duration::from_hours(1);
pub const DAY: Duration = Duration::from_hours(24);

pub trait Clock: Send + Sync {
    fn now(&self) -> Time;
}

pub struct SystemClock;

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "the one real clock")]
    fn now(&self) -> Time {
        Time::EPOCH
            + std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap_or_default()
    }
}

/// A moment, in Unix milliseconds. Its arithmetic saturates, and its calendar is UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Timestamp", into = "Timestamp")]
pub struct Time(pub i64);

impl Time {
    pub const EPOCH: Self = Self(0);
    /// The start of the year 9000.
    pub const NEVER: Self = Self(221_845_392_000_000);

    pub fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// An RFC 3339 time, or a date, which stands for its start.
    pub fn parse(text: &str) -> Option<Self> {
        let text = trim_pasted(text);
        let time = text.parse::<Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse());
        Some(Self::from(time.ok()?).min(Self::NEVER))
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// How long it is until `later`; zero if that has passed.
    pub fn until(self, later: Self) -> Duration {
        Duration::from_millis(later.0.saturating_sub(self.0).try_into().unwrap_or(0))
    }

    pub fn start_of_day(self) -> Self {
        Self(self.0 - self.0.rem_euclid(millis(DAY)))
    }

    /// The same day of a later month, or that month's last day if it is shorter.
    pub fn add_months(self, months: i64) -> Self {
        Span::new()
            .try_months(months)
            .and_then(|span| self.civil().checked_add(span))
            .and_then(|later| Offset::UTC.to_timestamp(later))
            .map_or(Self::NEVER, Self::from)
    }

    /// Counts months, for telling how many lie between two moments.
    pub fn month_number(self) -> i64 {
        let date = self.civil();
        i64::from(date.year()) * 12 + i64::from(date.month())
    }

    /// `21 Jan 2027`
    pub fn date(self) -> String {
        self.civil().strftime("%-d %b %Y").to_string()
    }

    pub fn utc_date(self) -> jiff::civil::Date {
        self.civil().date()
    }

    fn civil(self) -> jiff::civil::DateTime {
        Offset::UTC.to_datetime(self.into())
    }
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration))).min(Self::NEVER)
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl From<Timestamp> for Time {
    fn from(timestamp: Timestamp) -> Self {
        Self(timestamp.as_millisecond())
    }
}

impl From<Time> for Timestamp {
    fn from(time: Time) -> Self {
        Self::from_millisecond(time.0.clamp(0, Time::NEVER.0)).unwrap_or(Self::UNIX_EPOCH)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.civil().strftime("%-d %b %Y, %H:%M UTC").fmt(f)
    }
}

/// A length of time as a person would say it, rounded up: `5 minutes`.
pub fn in_words(duration: Duration) -> String {
    let (count, unit) = match duration.as_secs() {
        seconds @ ..60 => (seconds.max(1), "second"),
        seconds @ ..=5400 => (seconds.div_ceil(60), "minute"),
        seconds @ ..=172_800 => (seconds.div_ceil(3600), "hour"),
        seconds => (seconds.div_ceil(86_400), "day"),
    };
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
}
