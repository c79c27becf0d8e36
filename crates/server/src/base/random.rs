//! Every token, id and code that must be unguessable comes from here, from the OS's random source.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use data_encoding::BASE32_DNSSEC as BASE32;
use doorbell_protocol::Secret;

use crate::base::clock::Time;
use crate::base::error::{OrFault, Result};

#[expect(clippy::disallowed_methods, reason = "the one random source")]
pub fn bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).or_fault("read the system's random source")?;
    Ok(bytes)
}

/// 256 random bits behind a prefix.
pub fn token(prefix: &str) -> Result<Secret> {
    Ok(token_from(prefix, &bytes()?))
}

/// Spells a token in digits and lower-case letters, so that a double click selects all of it.
pub fn token_from(prefix: &str, bytes: &[u8; 32]) -> Secret {
    format!("{prefix}{}", BASE32.encode(bytes)).into()
}

/// A public id. Ids sort by time, so new rows sit together and lists page by id.
pub fn id(prefix: &str, now: Time) -> Result<String> {
    // Keeps the ids of one millisecond in the order in which they were made.
    static MADE: AtomicU32 = AtomicU32::new(0);
    let ([_, _, time @ ..], [_, count @ ..]) =
        (now.0.to_be_bytes(), MADE.fetch_add(1, Relaxed).to_be_bytes());
    Ok(format!("{prefix}_{}", BASE32.encode(&[time.as_slice(), &count, &bytes::<6>()?].concat())))
}

/// Property tests draw the same cases on every run.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(7400), failure_persistence: None, ..Config::default() }
}
