//! Text that people supply.

use doorbell_protocol::text::{printable, trim_pasted};

/// A name as it is stored and shown: one printable line of at most 128 characters.
pub fn label(text: &str) -> Option<String> {
    let label: String = trim_pasted(&printable(text)).chars().take(128).collect();
    (!label.is_empty()).then_some(label)
}

/// Digits, which may be grouped in threes as in any country: `5,000`, `5 000`, `5.000`.
pub fn whole_number(text: &str) -> Option<i64> {
    let is_separator = |c: char| c.is_whitespace() || matches!(c, ',' | '.' | '_' | '\'' | '’');
    let groups: Vec<_> = trim_pasted(text).split(is_separator).collect();
    let is_grouped = match groups.as_slice() {
        [_] => true,
        [first, rest @ ..] => {
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && rest.iter().all(|group| group.len() == 3)
        }
        [] => false,
    };
    let digits = groups.concat();
    (is_grouped && digits.bytes().all(|byte| byte.is_ascii_digit())).then(|| digits.parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_may_be_grouped_but_never_has_a_fraction_or_a_sign() {
        for text in ["5000", " 5,000 ", "5\u{202f}000", "5.000", "5'000"] {
            assert_eq!(whole_number(text), Some(5000), "{text}");
        }
        for text in ["", "50.00", "5,0", "0.500", "-5", "+5", "5k", ",500", "99999999999999999999"]
        {
            assert_eq!(whole_number(text), None, "{text}");
        }
    }
}
