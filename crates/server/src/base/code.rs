//! The short codes that people read and type, such as `WDJB-MJHT`.

use std::fmt;

use unicode_normalization::UnicodeNormalization;

use crate::base::error::Result;
use crate::base::random;

/// No vowels, so no words; no digits, so nothing to mistake for a letter (RFC 8628 §6.1).
const ALPHABET: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";

/// A code of `LETTERS` letters. It has no `Debug`, since most codes are secret.
#[derive(Clone, Copy)]
pub struct Code<const LETTERS: usize = 8>([u8; LETTERS]);

impl<const LETTERS: usize> Code<LETTERS> {
    pub fn random() -> Result<Self> {
        Ok(Self::from_digest(&random::bytes()?))
    }

    pub fn from_digest(digest: &[u8; 32]) -> Self {
        let mut number =
            digest.iter().take(16).fold(0, |number, &byte| number << 8 | u128::from(byte));
        Self(std::array::from_fn(|_| {
            let letter = ALPHABET.get((number % 20) as usize).copied().unwrap_or(b'B');
            number /= 20;
            letter
        }))
    }

    /// Reads a code in any case or width, with any spaces, dashes or quotes.
    pub fn parse(typed: &str) -> Option<Self> {
        let letters: [u8; LETTERS] = as_typed(typed).into_bytes().try_into().ok()?;
        letters.iter().all(|letter| ALPHABET.contains(letter)).then_some(Self(letters))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The letters and digits of what somebody typed or pasted, in upper case.
pub fn as_typed(typed: &str) -> String {
    typed.nfkc().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_uppercase()).collect()
}

impl<const LETTERS: usize> fmt::Display for Code<LETTERS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups: Vec<_> = self.0.chunks(4).map(String::from_utf8_lossy).collect();
        f.write_str(&groups.join("-"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_code_reads_the_same_however_it_is_typed() {
        for typed in ["wdjbmjht", " WDJB – MJHT\n", "“wdjb\u{200b}-mjht”.", "ＷＤＪＢ－ＭＪＨＴ"]
        {
            assert_eq!(<Code>::parse(typed).unwrap().to_string(), "WDJB-MJHT");
        }
        for wrong in ["", "WDJB-MJH", "WDJB-MJHTT", "WDJB-MJH0", "WDJB-MJé"] {
            assert!(<Code>::parse(wrong).is_none(), "{wrong}");
        }
    }

    proptest! {
        #![proptest_config(crate::base::random::seeded())]

        #[test]
        fn a_printed_code_parses_back(digest: [u8; 32]) {
            let code = Code::<12>::from_digest(&digest);
            prop_assert_eq!(Code::<12>::parse(&code.to_string()).unwrap().0, code.0);
        }

        #[test]
        fn only_eight_letters_of_the_alphabet_parse(typed in "[b-hB-H é–\\-]{0,12}|\\PC*") {
            if let Some(code) = <Code>::parse(&typed) {
                prop_assert_eq!(code.to_string().replace('-', ""), as_typed(&typed));
            }
        }
    }
}
