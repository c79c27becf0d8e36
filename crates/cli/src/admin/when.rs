//! A time as an operator types it.

use std::time::Duration;

use doorbell_protocol::text::trim_pasted;
use doorbell_server::base::clock::Time;
use doorbell_server::credits::ledger::Expiry;

#[derive(Clone, Copy)]
pub enum When {
    /// So long before now or after it, whichever the argument is about.
    Offset(Duration),
    At(Time),
}

impl When {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let offset = humantime::parse_duration(trim_pasted(text)).ok().map(Self::Offset);
        let when = offset.or_else(|| Time::parse(text).map(Self::At));
        when.ok_or("give a length like 2h or 90d, a date, or an RFC 3339 time")
    }

    pub fn parse_or_never(text: &str) -> Result<Self, &'static str> {
        if let Some(Expiry::At(time)) = Expiry::parse(text) {
            return Ok(Self::At(time));
        }
        Self::parse(text)
            .map_err(|_| "give `never`, a length like 90d, a date, or an RFC 3339 time")
    }

    pub fn before(self, now: Time) -> Time {
        match self {
            Self::Offset(length) => now - length,
            Self::At(time) => time,
        }
    }

    pub fn after(self, now: Time) -> Time {
        match self {
            Self::Offset(length) => now + length,
            Self::At(time) => time,
        }
    }
}
