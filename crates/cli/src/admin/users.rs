//! `doorbell admin users`

use std::io::IsTerminal;

use anyhow::ensure;
use doorbell_protocol::text::grouped;
use doorbell_server::credits::quota::{self, Search};
use doorbell_server::identity::accounts::Account;
use doorbell_server::workflows::operator::{self, Profile};
use serde_json::json;

use super::Admin;
use crate::output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an account. Its owner gets in through "Forgot password" or a provider
    Create {
        /// The account's address
        email: String,
        /// The person's name
        #[arg(long)]
        name: Option<String>,
    },
    /// List accounts, in order of address
    List {
        /// Only those whose address contains this
        search: Option<String>,
        /// Only those on this plan
        #[arg(long)]
        plan: Option<String>,
    },
    /// Show an account, its plan and its usage
    Show {
        /// The account's address
        email: String,
    },
    /// Put an account on a plan, whatever Stripe says, until cleared
    SetPlan {
        /// The account's address
        email: String,
        /// A plan from the settings
        #[arg(required_unless_present = "clear")]
        plan: Option<String>,
        /// Go back to the subscription's plan, or the free one
        #[arg(long, conflicts_with = "plan")]
        clear: bool,
    },
    /// Raise this period's limit
    Grant {
        /// The account's address
        email: String,
        /// How many credits to add
        credits: i64,
    },
    /// End an account's sessions and tokens, and keep it from signing in
    Disable {
        /// The account's address
        email: String,
    },
    /// Let a disabled account sign in again
    Enable {
        /// The account's address
        email: String,
    },
    /// Erase an account and end its subscription. This can't be undone
    Delete {
        /// The account's address
        email: String,
        /// Don't ask first (only a terminal is asked)
        #[arg(long)]
        yes: bool,
    },
    /// Remove an account's second factors and recovery codes
    ResetMfa {
        /// The account's address
        email: String,
    },
    /// Let an account use the console at /admin, once it has a second factor
    Promote {
        /// The account's address
        email: String,
    },
    /// Take the console away again
    Demote {
        /// The account's address
        email: String,
    },
}

pub async fn run(admin: &Admin, command: Command) -> anyhow::Result<()> {
    let Admin { app, ctx, .. } = admin;
    let email = match &command {
        Command::List { search, plan } => {
            return list(admin, search.as_deref().unwrap_or_default(), plan.as_deref()).await;
        }
        Command::Create { email, name } => {
            operator::create(app, ctx, email, name.as_deref()).await?;
            email
        }
        Command::Show { email }
        | Command::SetPlan { email, .. }
        | Command::Grant { email, .. }
        | Command::Disable { email }
        | Command::Enable { email }
        | Command::Delete { email, .. }
        | Command::ResetMfa { email }
        | Command::Promote { email }
        | Command::Demote { email } => email,
    };
    let account = operator::by_email(app, email).await?;
    let id = &account.id;
    match &command {
        Command::List { .. } | Command::Create { .. } | Command::Show { .. } => {}
        Command::Delete { yes, .. } => return delete(admin, account, *yes).await,
        Command::SetPlan { plan, .. } => quota::assign_plan(app, ctx, id, plan.as_deref()).await?,
        Command::Grant { credits, .. } => quota::grant(app, ctx, id, *credits).await?,
        Command::Disable { .. } => operator::set_disabled(app, ctx, id, true).await?,
        Command::Enable { .. } => operator::set_disabled(app, ctx, id, false).await?,
        Command::ResetMfa { .. } => operator::reset_factors(app, ctx, id).await?,
        Command::Promote { .. } => operator::set_admin(app, ctx, id, true).await?,
        Command::Demote { .. } => operator::set_admin(app, ctx, id, false).await?,
    }
    let profile = operator::profile(app, operator::by_email(app, email).await?, ctx.now).await?;
    admin.report(&profile, || show(&profile))
}

fn status(account: &Account) -> String {
    format!(
        "{}{}",
        if account.disabled { "disabled" } else { "enabled" },
        if account.admin { ", administrator" } else { "" }
    )
}

fn show(profile: &Profile) -> std::io::Result<()> {
    let Profile { account, allowance, .. } = profile;
    let sign_in_methods: Vec<_> = profile
        .has_password
        .then_some("password")
        .into_iter()
        .chain(profile.providers.iter().map(String::as_str))
        .collect();
    let rows = [
        ("Email", account.email.clone()),
        ("Name", account.name.clone().unwrap_or_default()),
        ("Id", account.id.clone()),
        ("Created", output::time(account.created_at)),
        ("Status", status(account)),
        ("Signs in by", sign_in_methods.join(", ")),
        ("Second factor", if profile.second_factor { "on" } else { "off" }.into()),
        (
            "Plan",
            allowance.plan.clone()
                + if profile.assigned_plan.is_some() { " (set by the operator)" } else { "" },
        ),
        ("Subscription", profile.subscription.clone().unwrap_or_default()),
        (
            "Usage",
            format!(
                "{} of {}, until {}",
                grouped(allowance.usage),
                grouped(allowance.limit),
                output::time(allowance.resets_at)
            ),
        ),
    ];
    output::table(
        &[],
        rows.into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| vec![name.into(), value])
            .collect(),
    )
}

async fn list(admin: &Admin, text: &str, plan: Option<&str>) -> anyhow::Result<()> {
    let mut accounts: Vec<Account> = Vec::new();
    loop {
        let after = accounts.last().map_or("", |account| &account.email);
        match quota::search_accounts(&admin.app, &Search { text, plan, after }, 10_000).await? {
            page if page.is_empty() => break,
            page => accounts.extend(page),
        }
    }
    let row = |account: &Account| {
        vec![
            account.email.clone(),
            account.id.clone(),
            output::time(account.created_at),
            status(account),
        ]
    };
    admin.report(&json!({ "users": accounts }), || {
        output::table(&["email", "id", "created", "status"], accounts.iter().map(row).collect())
    })
}

async fn delete(admin: &Admin, account: Account, yes: bool) -> anyhow::Result<()> {
    if !yes && std::io::stdin().is_terminal() {
        output::note(format!(
            "Erase {} and end its subscription? Type yes to go on.",
            account.email
        ));
        let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
        ensure!(answer.trim().eq_ignore_ascii_case("yes"), "nothing was deleted");
    }
    operator::delete(&admin.app, &admin.ctx, &account.id).await?;
    admin.done(format!("Deleted {}.", account.email))
}
