//! The titled lines that show holds, windows, grants and a cap, where there are any.

use doorbell_client::Usage;
use doorbell_protocol::credits::{CreditDetails, Window};
use doorbell_protocol::text::{grouped, length_of_time};

use crate::output::time;

pub fn of_usage(usage: &Usage) -> Vec<(&'static str, String)> {
    let window = |window: &doorbell_client::Window| {
        Window::new(window.every.as_secs(), window.credits, window.used, window.resets_at)
    };
    let mut details = CreditDetails::default();
    (details.held, details.balance) = (usage.held, usage.balance);
    details.windows = usage.windows.iter().map(window).collect();
    (details.grants, details.spending_cap) = (Some(usage.grants.clone()), usage.spending_cap);
    of(&details)
}

pub fn of(details: &CreditDetails) -> Vec<(&'static str, String)> {
    let mut lines = Vec::new();
    if details.held > 0 {
        lines.push(("Held", format!("{} for work that is still running", grouped(details.held))));
    }
    for window in &details.windows {
        let [used, credits] = [window.used, window.credits].map(grouped);
        let until =
            window.resets_at.map(|end| format!(", until {}", time(end))).unwrap_or_default();
        let length = length_of_time(window.every);
        lines.push(("Window", format!("{used} of {credits} in {length}{until}")));
    }
    if details.balance != 0 {
        lines.push(("Balance", format!("{} that outlast the reset", grouped(details.balance))));
    }
    for (index, grant) in details.grants.iter().flatten().enumerate() {
        let expiry = grant.expires_at.map(|expiry| format!("expire {}", time(expiry)));
        let text =
            format!("{} {}", grouped(grant.credits), expiry.as_deref().unwrap_or("never expire"));
        lines.push((if index == 0 { "Grants" } else { "" }, text));
    }
    if let Some(cap) = details.spending_cap {
        lines.push(("Cap", format!("{} billed in a period at most", grouped(cap))));
    }
    lines
}
