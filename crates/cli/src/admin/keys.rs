//! `doorbell admin service-keys` and `doorbell admin keys`

use std::path::PathBuf;

use doorbell_server::platform::keys::{master, service, signing};
use serde_json::json;

use super::Admin;
use crate::output;

#[derive(clap::Subcommand)]
pub enum ServiceKeys {
    /// Make a service key and print it, once
    Create {
        /// What the key is for
        name: String,
    },
    /// List the service keys, without their secrets
    List,
    /// Revoke a service key
    Revoke {
        /// The key, as `list` shows it
        #[arg(value_name = "ID_OR_NAME")]
        key: String,
    },
}

#[derive(clap::Subcommand)]
pub enum Keys {
    /// List the signing keys
    List,
    /// Put the next signing key to work now. Nobody is signed out
    Rotate {
        /// Drop the old keys at once, and with them every JWT and login link that they signed
        #[arg(long)]
        compromised: bool,
    },
    /// Change the master key. Safe to interrupt, and while servers run
    ChangeMaster {
        /// If the settings give the master key: the file with the new one, made if missing
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
}

pub async fn service_keys(admin: &Admin, command: ServiceKeys) -> anyhow::Result<()> {
    let Admin { app, ctx, .. } = admin;
    match command {
        ServiceKeys::Create { name } => {
            let key = service::create(app, ctx, &name).await?;
            admin.report(&json!({ "key": key }), || output::line(key.expose()))
        }
        ServiceKeys::List => {
            let keys = service::list(app).await?;
            let rows = keys
                .iter()
                .map(|key| vec![key.id.clone(), key.name.clone(), output::time(key.created_at)]);
            admin.report(&json!({ "service_keys": keys }), || {
                output::table(&["id", "name", "created"], rows.collect())
            })
        }
        ServiceKeys::Revoke { key } => {
            service::revoke(app, ctx, key.trim()).await?;
            admin.done(format!("Revoked {key}."))
        }
    }
}

pub async fn keys(admin: &Admin, command: Keys) -> anyhow::Result<()> {
    let Admin { app, ctx, .. } = admin;
    match command {
        Keys::List => {}
        Keys::Rotate { compromised } => signing::rotate(app, ctx, compromised).await?,
        Keys::ChangeMaster { new_key_file } => {
            let file = master::change(app, ctx, new_key_file.as_deref()).await?;
            return admin.done(format!(
                "The master key is now the one in {}. Save a copy, and give it to every node \
                 before that node next starts. Older backups still need the old key.",
                file.display()
            ));
        }
    }
    let keys = signing::list(app, ctx.now).await?;
    let rows = keys.iter().map(|key| {
        vec![
            key.kid.clone().unwrap_or_default(),
            key.algorithm.clone(),
            key.state.into(),
            output::time(key.signs_from),
        ]
    });
    admin.report(&json!({ "keys": keys }), || {
        output::table(&["kid", "algorithm", "state", "signs from"], rows.collect())
    })
}
