//! Text that people supply.

use doorbell_protocol::text::{printable, trim_pasted};

/// A name as it is stored and shown: one printable line of at most 128 characters.
pub fn label(text: &str) -> Option<String> {
    let label: String = trim_pasted(&printable(text)).chars().take(128).collect();
    (!label.is_empty()).then_some(label)
}
