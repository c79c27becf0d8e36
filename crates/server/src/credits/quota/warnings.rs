//! The mails that say that credits are running low, and that they are spent.

use doorbell_protocol::api::Allowance;
use doorbell_protocol::text::grouped;

use crate::base::clock::DAY;
use crate::base::error::Result;
use crate::credits::Credits;
use crate::credits::ledger::{Meter, Warning};
use crate::identity::accounts;
use crate::platform::db::Tx;
use crate::platform::mail::{self, Mail};
use crate::platform::queue;

/// The mail commits with the charge that calls for it, and so is queued once.
pub async fn queue(credits: &Credits, tx: &Tx<'_>, meter: &Meter, warning: Warning) -> Result<()> {
    let config = &credits.config;
    if !config.mail.credit_warnings || !mail::is_set_up(config) {
        return Ok(());
    }
    let account = accounts::find(tx, &meter.subject.name).await?;
    let Some(account) = account.filter(|account| !account.disabled) else { return Ok(()) };

    let Allowance { usage, limit, included, .. } = meter.figures(config, None).allowance;
    let (share, outlook) = match (warning, included.is_some_and(|included| included < limit)) {
        (Warning::RunningLow, false) => {
            ("80% of", "When they are gone, your requests will be refused.")
        }
        (Warning::RunningLow, true) => {
            ("80% of", "When they are gone, what you use will be billed.")
        }
        (Warning::Spent, false) => ("all", "Your requests will be refused until you have more."),
        (Warning::Spent, true) => ("all", "What you use now is billed. You can set a cap on that."),
    };
    let subject = format!("You have used {share} your {} credits", config.name);
    let body = format!(
        "{subject}.\n{outlook}\n\n    Used:    {} of {}\n    Resets:  {}\n\n\
         See your plan and where the credits went:\n\n    {}/account\n",
        grouped(usage),
        grouped(included.unwrap_or(limit)),
        meter.period.resets_at,
        credits.origin,
    );
    let mail = Mail { to: account.email, subject, body, worth_sending_for: DAY };
    queue::push(credits, tx, mail, credits.now()).await
}
