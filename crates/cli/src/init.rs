//! `doorbell init`

use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, bail};
use doorbell_server::base::config::REFERENCE;

use crate::output;
use crate::settings::USUAL_FILE;

#[derive(clap::Args)]
pub struct Args {
    /// The file to write; an existing one is never replaced
    #[arg(long, value_name = "FILE", default_value = USUAL_FILE)]
    config: PathBuf,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let (mut options, name) = (std::fs::OpenOptions::new(), args.config.display());
    // It will hold secrets.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options
        .write(true)
        .create_new(true)
        .open(&args.config)
        .and_then(|mut file| file.write_all(REFERENCE.as_bytes()))
    {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{name} exists already; move it away, or name another with --config")
        }
        written => written.with_context(|| format!("could not write {name}"))?,
    }
    output::note(format!(
        "Wrote {name}. Uncomment what you want to change, then run `doorbell serve`."
    ));
    Ok(())
}
