//! The master key, which is kept outside the database.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use doorbell_protocol::text::decode;

use super::Vault;
use crate::base::config::{Config, parse_master_key};
use crate::base::context::RequestContext;
use crate::base::error::{Error, OrFault, Result};
use crate::base::{files, random};
use crate::platform::Platform;
use crate::platform::audit::{self, Action};
use crate::platform::db::{Db, Source, sql};

struct MasterKey([u8; 32]);

impl MasterKey {
    fn parse(text: &str) -> Option<Self> {
        parse_master_key(text).map(Self)
    }

    fn read(path: &Path) -> Result<Option<Self>> {
        let bytes = match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.or_fault(&format!("read {}", path.display()))?,
        };
        let key = decode(&bytes).and_then(|text| Self::parse(&text));
        key.map(Some).ok_or_else(|| {
            Error::Fault(format!(
                "{} is no master key (32 bytes in base64). Restore it, or set `master_key`",
                path.display()
            ))
        })
    }

    /// Reads the file, first making it with a new key if there is none.
    fn read_or_make(path: &Path) -> Result<Self> {
        if let Some(key) = Self::read(path)? {
            return Ok(key);
        }
        let key = Self(random::bytes()?);
        files::create_atomically(path, |draft| std::fs::write(draft, BASE64.encode(&key.0) + "\n"))
            .or_fault(&format!("write {} (see `data_dir`)", path.display()))?;
        tracing::warn!(
            file = %path.display(),
            "made a master key; save a copy, since the database is useless without it"
        );
        Ok(key)
    }

    fn wrap(&self, root: &[u8; 32]) -> Result<Vec<u8>> {
        Vault::new(&self.0).seal("root key", root)
    }

    fn unwrap_root(&self, wrapped: &[u8]) -> Option<[u8; 32]> {
        Vault::new(&self.0).open("root key", wrapped).ok()
    }
}

/// Where the key is kept when the settings give none.
pub fn default_file(config: &Config) -> PathBuf {
    config.data_dir.join("master.key")
}

fn next_file(config: &Config) -> PathBuf {
    config.data_dir.join("master.key.new")
}

fn configured(config: &Config) -> Option<MasterKey> {
    MasterKey::parse(config.master_key.as_ref()?.expose())
}

async fn wrapped_root(source: &impl Source) -> Result<Option<Vec<u8>>> {
    Ok(sql!("SELECT wrapped FROM root_key").locking().optional(source).await?)
}

pub(crate) async fn unlock(db: &Db, config: &Config) -> Result<Vault> {
    let tx = db.begin().await?;
    if wrapped_root(&tx).await?.is_none() {
        let master = configured(config)
            .map_or_else(|| MasterKey::read_or_make(&default_file(config)), Ok)?;
        sql!(
            "INSERT INTO root_key VALUES (1, $1) ON CONFLICT DO NOTHING",
            master.wrap(&random::bytes()?)?
        )
        .run(&tx)
        .await?;
    }
    let root = open_root(config, &wrapped_root(&tx).await?.unwrap_or_default())?;
    tx.commit().await?;
    Ok(Vault::new(&root))
}

fn open_root(config: &Config, wrapped: &[u8]) -> Result<[u8; 32]> {
    if let Some(master) = configured(config) {
        let mismatch = "`master_key` is not the key of this database. \
                        Set it to the key that the database was made with, or last changed to";
        return master.unwrap_root(wrapped).ok_or_else(|| Error::Fault(mismatch.into()));
    }
    let (file, next) = (default_file(config), next_file(config));
    if let Some(root) = MasterKey::read(&file)?.and_then(|master| master.unwrap_root(wrapped)) {
        return Ok(root);
    }
    // A change of key was interrupted between its commit and its rename.
    if let Some(root) = MasterKey::read(&next)?.and_then(|master| master.unwrap_root(wrapped)) {
        files::rename_durably(&next, &file).or_fault("finish changing the master key")?;
        return Ok(root);
    }
    Err(Error::Fault(format!(
        "the master key of this database is not in {}. Put that file back from where it was saved, \
         or set `master_key` to the database's key",
        file.display()
    )))
}

/// Changes the master key and gives the file that holds the new one. The key is on disk before
/// the database needs it, so an interruption leaves a key that works.
pub async fn change(
    platform: &Platform,
    ctx: &RequestContext,
    new_key_file: Option<&Path>,
) -> Result<PathBuf> {
    let config = &platform.config;
    let file = match (new_key_file, &config.master_key) {
        (Some(file), Some(_)) => file.to_owned(),
        (None, None) => next_file(config),
        (None, Some(_)) => {
            return Err(Error::invalid(
                "The settings give the master key, \
                 so name a file for the new one with --new-key-file.",
            ));
        }
        (Some(_), None) => {
            return Err(Error::invalid(
                "The master key is kept in `data_dir`, so leave --new-key-file out.",
            ));
        }
    };
    let tx = platform.db.begin().await?;
    let wrapped = wrapped_root(&tx).await?.unwrap_or_default();
    let (root, new_key) = (open_root(config, &wrapped)?, MasterKey::read_or_make(&file)?);
    if new_key.unwrap_root(&wrapped).is_some() {
        return Err(Error::invalid(format!(
            "{} holds the present master key. Name a file with another, or one to make.",
            file.display()
        )));
    }
    if new_key_file.is_none() {
        files::give_to_owner_of(&default_file(config), &file)
            .or_fault("give the new master key the old one's owner")?;
    }
    sql!("UPDATE root_key SET wrapped = $1", new_key.wrap(&root)?).run(&tx).await?;
    audit::record(&tx, ctx, None, Action::MasterKeyChanged, "").await?;
    tx.commit().await?;
    if new_key_file.is_some() {
        return Ok(file);
    }
    unlock(&platform.db, config).await?;
    Ok(default_file(config))
}
