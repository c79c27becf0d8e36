//! What an account spent on one UTC day, through one session.

use serde::Serialize;

use crate::base::clock::Time;

#[derive(Clone, Default, PartialEq, Serialize)]
pub struct DailyUsage {
    pub day: Time,
    /// Empty where a backend named the user and no token.
    pub session_id: String,
    pub credits: i64,
}

impl DailyUsage {
    /// Adds to this tally. Use on another day or session takes its place, and the old tally is
    /// given back to be filed.
    pub(super) fn add(&mut self, used: Self) -> Option<Self> {
        if (self.day, &self.session_id) == (used.day, &used.session_id) {
            self.credits = self.credits.saturating_add(used.credits);
            return None;
        }
        Some(std::mem::replace(self, used)).filter(|old| old.credits != 0)
    }
}
