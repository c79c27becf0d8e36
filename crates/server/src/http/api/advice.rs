//! What a refusal for want of credits tells the person, and the tool that they are using.

use doorbell_protocol::text::{grouped, length_of_time};
use serde::Serialize;
use utoipa::ToSchema;

use crate::app::App;
use crate::base::clock::{Time, in_words};
use crate::credits::billing;
use crate::credits::ledger::{Limit, Shortage};

#[derive(Serialize, ToSchema)]
pub struct Advice {
    /// With `quota_exceeded`: `period`, `window`, `holds` or `spending_cap`.
    #[schema(required = false)]
    limited_by: &'static str,
    /// With `quota_exceeded`: whole sentences, to show the person as they are.
    #[schema(required = false)]
    pub message: String,
    /// With `quota_exceeded`, where a plan that is for sale would help.
    #[serde(skip_serializing_if = "Option::is_none")]
    upgrade_url: Option<String>,
}

impl Advice {
    /// There is no account for an anonymous caller.
    pub fn new(
        app: &App,
        account_id: Option<&str>,
        shortage: Shortage,
        remaining: i64,
        now: Time,
    ) -> Self {
        let Shortage { limit, needed, retry_at, can_upgrade } = shortage;
        let (wait, needed_text) = (in_words(now.until(retry_at)), grouped(needed));
        let too_few = match remaining {
            0 => String::new(),
            _ => format!(
                "This needs {needed_text} credits, and you can spend {} now. ",
                grouped(remaining)
            ),
        };
        let cause = match limit {
            Limit::Holds => "Work that is still running has set your credits aside. \
                             Try again when some of it has finished."
                .to_owned(),
            Limit::Window { every, credits } => {
                let window =
                    format!("{} credits in {}", grouped(credits), length_of_time(every.as_secs()));
                match needed <= credits {
                    true => format!("{too_few}Your plan allows {window}. Try again in {wait}."),
                    false => {
                        format!("This needs {needed_text} credits, and your plan allows {window}.")
                    }
                }
            }
            Limit::SpendingCap => format!(
                "{too_few}Your spending cap allows no more until {retry_at}. \
                 To change it, go to {}/account",
                app.origin
            ),
            Limit::Period if remaining == 0 => {
                format!("You are out of credits. They reset on {retry_at}.")
            }
            Limit::Period => format!("{too_few}Your credits reset on {retry_at}."),
        };
        let upgrade_url =
            account_id.filter(|_| can_upgrade).map(|id| billing::upgrade_url(app, id));
        // A link comes last, so that no full stop is copied with it.
        let message = match &upgrade_url {
            Some(url) => format!("{cause} To get more now, go to {url}"),
            None if account_id.is_none() && limit != Limit::Holds => {
                format!("{cause} Sign in to get more now.")
            }
            None => cause,
        };
        Self { limited_by: limit.code(), message, upgrade_url }
    }
}
