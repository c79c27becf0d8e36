//! `doorbell admin sessions` and `doorbell admin tokens`

use anyhow::{bail, ensure};
use doorbell_server::identity::sessions::{self, Kind, Listing, Which};
use doorbell_server::workflows::operator;
use serde_json::json;

use super::Admin;
use crate::output;

#[derive(clap::Subcommand)]
pub enum Sessions {
    /// List an account's terminals, browsers and API tokens
    List {
        /// The account's address or id
        email: String,
    },
    /// End one session by its id, or all of an account's by its address
    Revoke {
        /// A session's id, or an account's address
        #[arg(value_name = "ID_OR_EMAIL")]
        target: String,
        /// With an address: spare the session with this id
        #[arg(long, value_name = "ID")]
        except: Option<String>,
    },
}

#[derive(clap::Subcommand)]
pub enum Tokens {
    /// Make an API token and print it, once
    Create {
        /// The account's address or id
        email: String,
        /// What the token is for
        #[arg(long, default_value = "API token")]
        name: String,
        /// How long it works, like 90d [default: until revoked]
        #[arg(long, value_name = "TIME")]
        expires_in: Option<humantime::Duration>,
    },
    /// List an account's API tokens
    List {
        /// The account's address or id
        email: String,
    },
    /// Revoke an API token
    Revoke {
        /// The token's id, as `list` shows it
        id: String,
    },
}

pub async fn sessions(admin: &Admin, command: Sessions) -> anyhow::Result<()> {
    match command {
        Sessions::List { email } => {
            let listed = list(admin, &email).await?;
            admin.report(&json!({ "sessions": listed }), || {
                output::sessions(
                    &listed.into_iter().map(|listing| listing.session).collect::<Vec<_>>(),
                )
            })
        }
        Sessions::Revoke { target, except }
            if target.contains('@') || target.trim().starts_with("usr_") =>
        {
            let account = operator::find(&admin.app, &target).await?;
            if let Some(spared) = &except {
                ensure!(
                    sessions::owner(&admin.app, spared).await? == account.id,
                    "{spared} is not a session of {}",
                    account.email
                );
            }
            sessions::revoke(
                &admin.app,
                &admin.ctx,
                &account.id,
                except.as_deref().map_or(Which::All, Which::AllBut),
            )
            .await?;
            admin.done(format!("Revoked the sessions and tokens of {}.", account.email))
        }
        Sessions::Revoke { except: Some(_), .. } => {
            bail!("--except goes with an address, not with an id")
        }
        Sessions::Revoke { target, except: None } => revoke(admin, target.trim()).await,
    }
}

pub async fn tokens(admin: &Admin, command: Tokens) -> anyhow::Result<()> {
    match command {
        Tokens::Create { email, name, expires_in } => {
            let account = operator::find(&admin.app, &email).await?;
            let token = sessions::create_api_token(
                &admin.app,
                &admin.ctx,
                &account.id,
                &name,
                expires_in.map(Into::into),
            )
            .await?;
            admin.report(&json!({ "token": token }), || output::line(token.expose()))
        }
        Tokens::List { email } => {
            let mut tokens = list(admin, &email).await?;
            tokens.retain(|listing| listing.session.kind == Kind::ApiToken.name());
            let row = |Listing { session, expires_at }: &Listing| {
                vec![
                    session.id.clone(),
                    session.device.to_string(),
                    output::time(session.last_used_at),
                    expires_at.map_or("never".into(), output::time),
                ]
            };
            admin.report(&json!({ "tokens": tokens }), || {
                output::table(
                    &["id", "name", "last used", "expires"],
                    tokens.iter().map(row).collect(),
                )
            })
        }
        Tokens::Revoke { id } => {
            let (app, id) = (&admin.app, id.trim());
            let listed =
                sessions::list(app, &sessions::owner(app, id).await?, None, admin.ctx.now).await?;
            let is_other = |listing: &Listing| {
                listing.session.id == id && listing.session.kind != Kind::ApiToken.name()
            };
            ensure!(
                !listed.iter().any(is_other),
                "{id} is no API token; `doorbell admin sessions revoke` ends it"
            );
            revoke(admin, id).await
        }
    }
}

async fn list(admin: &Admin, email: &str) -> anyhow::Result<Vec<Listing>> {
    let account = operator::find(&admin.app, email).await?;
    Ok(sessions::list(&admin.app, &account.id, None, admin.ctx.now).await?)
}

async fn revoke(admin: &Admin, id: &str) -> anyhow::Result<()> {
    sessions::revoke(
        &admin.app,
        &admin.ctx,
        &sessions::owner(&admin.app, id).await?,
        Which::One(id),
    )
    .await?;
    admin.done(format!("Revoked {id}."))
}
