//! What the ready-made prompt writes to standard error.
#![cfg(feature = "prompt")]

use std::env;
use std::process::Command;

use doorbell_client::TerminalPrompt;

/// Runs itself as a child, which is the only way to read standard error.
#[test]
fn a_tools_own_line_has_no_control_characters() {
    if let Ok(line) = env::var("LINE_TO_PRINT") {
        return TerminalPrompt::new().print_line(line);
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.arg("a_tools_own_line").env("LINE_TO_PRINT", "one\x1b[2J\r\nline");
    assert_eq!(child.output().unwrap().stderr, b"one[2Jline\n");
}
