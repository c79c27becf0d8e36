//! `doorbell admin audit`

use std::collections::HashMap;
use std::time::Duration;

use doorbell_server::base::clock::MINUTE;
use doorbell_server::platform::audit::{self, Filter};
use doorbell_server::workflows::operator;

use super::Admin;
use super::when::When;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// Only this account's entries: its address, or its id
    #[arg(long, value_name = "EMAIL_OR_ID")]
    user: Option<String>,
    /// Only this action, or those that start so: sign_in, session.revoked
    #[arg(long)]
    action: Option<String>,
    /// Only entries this recent (2h, 7d), or from this time on (2027-01-21T09:00:00Z)
    #[arg(long, value_name = "TIME", value_parser = When::parse)]
    since: Option<When>,
    /// The most entries to print, counting back from the newest
    #[arg(long, value_name = "N", default_value_t = 1000)]
    limit: u32,
    /// Go on printing new entries as they come
    #[arg(long, short)]
    follow: bool,
}

pub async fn run(admin: &Admin, args: Args) -> anyhow::Result<()> {
    let app = &admin.app;
    let account_id = match args.user {
        Some(email) if email.contains('@') => Some(operator::find(app, &email).await?.id),
        id => id,
    };
    let since = args.since.map(|since| since.before(admin.ctx.now));
    let filter = Filter { account_id, action: args.action, since, before: None };

    // An entry may commit after a later one, so following reads the last minute again each time.
    let recent = async || {
        audit::list(
            app,
            &Filter { since: since.max(Some(app.now() - MINUTE)), ..filter.clone() },
            i64::MAX,
        )
        .await
    };
    let earlier = if args.follow { recent().await? } else { Vec::new() };
    let mut seen: HashMap<_, _> = earlier.into_iter().map(|entry| (entry.id, entry.at)).collect();
    let entries = audit::list(app, &filter, args.limit.into()).await?;
    if entries.len() == args.limit as usize && !args.follow {
        output::note(format!("These are the newest {}; --limit shows more.", args.limit));
    }
    for entry in entries.into_iter().rev() {
        output::json(&entry)?;
        seen.insert(entry.id, entry.at);
    }
    if !args.follow {
        return Ok(());
    }
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        for entry in recent().await?.into_iter().rev() {
            if seen.insert(entry.id.clone(), entry.at).is_none() {
                output::json(&entry)?;
            }
        }
        seen.retain(|_, at| *at > app.now() - 2 * MINUTE);
    }
}
