//! How much of the allowance was drawn in each of a plan's windows.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::config::Window;

/// The windows that are open. One stays until it closes even if the plan no longer has it, so that
/// changing plan and back empties nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Windows(Vec<OpenWindow>);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct OpenWindow {
    opened_at: Time,
    pub resets_at: Time,
    pub used: i64,
}

impl Windows {
    pub(super) fn open(&self, every: Duration) -> Option<&OpenWindow> {
        self.0.iter().find(|open| open.opened_at + every == open.resets_at)
    }

    pub fn resets(&self) -> impl Iterator<Item = Time> {
        self.0.iter().map(|open| open.resets_at)
    }

    pub(super) fn close_ended(&mut self, now: Time) {
        self.0.retain(|open| now < open.resets_at);
    }

    pub(super) fn draw(&mut self, limits: &[Window], credits: i64, now: Time) {
        if credits == 0 {
            return;
        }
        for limit in limits {
            if self.open(limit.every).is_none() {
                self.0.push(OpenWindow { opened_at: now, resets_at: now + limit.every, used: 0 });
            }
        }
        self.0.iter_mut().for_each(|open| open.used = open.used.saturating_add(credits));
    }

    pub(super) fn give_back(&mut self, credits: i64, charged_at: Time) {
        for open in self.0.iter_mut().filter(|open| open.opened_at <= charged_at) {
            open.used = (open.used - credits).max(0);
        }
    }
}
