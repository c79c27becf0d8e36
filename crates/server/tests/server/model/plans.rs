//! Plans so small that a few steps reach every limit.

use std::time::Duration;

const FIVE_HOURS: Duration = Duration::from_hours(5);
const WEEK: Duration = Duration::from_hours(7 * 24);

/// One fewer than there are fingerprints, so that their network runs out before they all do.
pub const NETWORK_SHARES: i64 = 2;
pub const FINGERPRINTS: usize = 3;

pub struct Plan {
    pub name: &'static str,
    pub credits: i64,
    pub windows: &'static [(Duration, i64)],
    pub overage: Option<i64>,
}

static PLANS: [Plan; 5] = [
    Plan { name: "anonymous", credits: 20, windows: &[(FIVE_HOURS, 12)], overage: None },
    Plan { name: "free", credits: 20, windows: &[], overage: None },
    Plan { name: "lite", credits: 10, windows: &[], overage: Some(25) },
    Plan { name: "plus", credits: 25, windows: &[(FIVE_HOURS, 20)], overage: Some(15) },
    Plan { name: "pro", credits: 50, windows: &[(FIVE_HOURS, 15), (WEEK, 30)], overage: Some(20) },
];

pub fn plan(name: &str) -> &'static Plan {
    PLANS.iter().find(|plan| plan.name == name).unwrap()
}

pub fn settings(stripe_url: &str) -> String {
    let mut settings = format!(
        "anonymous.fingerprints_per_address = {NETWORK_SHARES}
         stripe = {{ secret_key = 'sk_a', webhook_secret = 'whsec_a', api_url = '{stripe_url}' }}\n"
    );
    for Plan { name, credits, windows, overage } in &PLANS {
        let window = |(every, credits): &(Duration, i64)| {
            format!("{{ credits = {credits}, every = '{}s' }}", every.as_secs())
        };
        let windows = windows.iter().map(window).collect::<Vec<_>>().join(", ");
        settings += &format!("[plans.{name}]\ncredits = {credits}\nwindows = [{windows}]\n");
        if let Some(limit) = overage {
            settings += &format!(
                "stripe_price = '{name}'
                 overage = {{ limit = {limit}, stripe_price = 'metered', meter_event = 'use' }}\n"
            );
        }
    }
    settings
}
