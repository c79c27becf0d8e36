//! The `doorbell` binary: arguments in, text out.

mod admin;
mod credit_lines;
mod demo;
mod doctor;
mod init;
mod output;
mod person;
mod serve;
mod settings;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Browser login, sessions and quotas for command-line tools
///
/// New here? Run `doorbell demo`.
#[derive(Parser)]
#[command(name = "doorbell", version, after_help = EXIT_CODES)]
enum Command {
    /// Try it: a server and a login in one terminal, with no set-up
    Demo(demo::Args),
    #[command(flatten)]
    Person(person::Command),
    /// Run the server
    Serve(serve::Args),
    /// Manage users, tokens, sessions and keys, whether or not a server is running
    Admin(admin::Args),
    /// Write a doorbell.toml that explains every setting
    Init(init::Args),
    /// Check the settings and all that they point to, and say how to mend each fault
    Doctor(doctor::Args),
    /// Print a completion script for your shell
    Completions { shell: clap_complete::Shell },
}

const EXIT_CODES: &str =
    "Exit codes: 0 done, 1 failed, 2 bad usage, 3 login denied or expired, 4 not signed in.";

fn main() -> ExitCode {
    run(Command::parse()).unwrap_or_else(|error| {
        // `doorbell … | head` closes the pipe on purpose.
        if error
            .downcast_ref::<std::io::Error>()
            .is_none_or(|error| error.kind() != std::io::ErrorKind::BrokenPipe)
        {
            output::note(format!("error: {error:#}"));
        }
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    let runtime = || tokio::runtime::Builder::new_multi_thread().enable_all().build();
    match command {
        Command::Person(command) => return person::run(command),
        Command::Demo(args) => runtime()?.block_on(demo::run(args))?,
        Command::Serve(args) => runtime()?.block_on(serve::run(args))?,
        Command::Admin(args) => runtime()?.block_on(admin::run(args))?,
        Command::Doctor(args) => runtime()?.block_on(doctor::run(args))?,
        Command::Init(args) => init::run(&args)?,
        Command::Completions { shell } => {
            // Into memory first, since the generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "doorbell", &mut script);
            std::io::stdout().write_all(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_consistent() {
        <super::Command as clap::CommandFactory>::command().debug_assert();
    }
}
