//! The routes that accept extra fields still refuse one that was surely meant to do something.
//! Ignoring `costs` serves work for nothing, and ignoring `expires` loses a person their credits.

use doorbell_protocol::text::printable;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::base::error::{Error, Result};
use crate::http::call::{Call, parse_json};

/// A field's name, and other words that people use for it. A final `*` stands for any ending.
pub type Field = (&'static str, &'static [&'static str]);

pub const IDEMPOTENCY_KEY: Field = ("idempotency_key", &["idempotency"]);

/// Refuses a near miss in the body, and a field that was put in the query.
pub fn check_body(call: &Call, query: Option<&str>, fields: &[Field]) -> Result<()> {
    refuse_near_misses(&body_names(call), fields)?;
    refuse_in_query(call, query, fields)
}

pub fn check_query(query: &str, fields: &[Field]) -> Result<()> {
    refuse_near_misses(&names_in(query), fields)
}

/// Refuses a query that has one of these fields, unless the body has it too.
pub fn refuse_in_query(call: &Call, query: Option<&str>, fields: &[Field]) -> Result<()> {
    let Some(query) = query else { return Ok(()) };
    let (names, body) = (names_in(query), body_names(call));
    let absent = fields.iter().filter(|(field, _)| !body.iter().any(|name| name == field));
    match first_meant(absent, &names) {
        Some((_, field)) => {
            Err(Error::invalid(format!("`{field}` goes in the JSON body, not the query.")))
        }
        None => Ok(()),
    }
}

/// Of the fields that have a value. None if the body is not a JSON object.
pub fn body_names(call: &Call) -> Vec<String> {
    let body: Map<String, Value> = parse_json(&call.body).unwrap_or_default();
    body.into_iter().filter_map(|(name, value)| as_text(value).map(|_| name)).collect()
}

/// Reads a field that 0.1 ignored, and so took with a value of any type.
pub fn any_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Value::deserialize(deserializer).map(as_text)
}

fn as_text(value: Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text).filter(|text| !text.is_empty()),
        other => Some(other.to_string()),
    }
}

fn refuse_near_misses(names: &[impl AsRef<str>], fields: &[Field]) -> Result<()> {
    let is_given = |field: &str| names.iter().any(|name| name.as_ref() == field);
    let is_known = |name: &str| fields.iter().any(|(field, _)| *field == name);
    let extras: Vec<_> = names.iter().map(AsRef::as_ref).filter(|name| !is_known(name)).collect();
    match first_meant(fields.iter().filter(|(field, _)| !is_given(field)), &extras) {
        Some((name, field)) => Err(Error::invalid(format!(
            "`{:.32}` looks like a mistake for `{field}`. Spell it so, or leave it out.",
            printable(name)
        ))),
        None => Ok(()),
    }
}

fn names_in(query: &str) -> Vec<std::borrow::Cow<'_, str>> {
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    pairs.filter(|(_, value)| !value.is_empty()).map(|(name, _)| name).collect()
}

/// The first name that stands for one of the fields, and that field.
fn first_meant<'n, 'f>(
    fields: impl Iterator<Item = &'f Field> + Clone,
    names: &'n [impl AsRef<str>],
) -> Option<(&'n str, &'static str)> {
    names.iter().map(AsRef::as_ref).find_map(|name| {
        let spelt = letters(name);
        let (field, _) = fields.clone().find(|(field, other_words)| {
            is_slip(&spelt, &letters(field)) || other_words.iter().any(|word| is_word(&spelt, word))
        })?;
        Some((name, *field))
    })
}

fn is_word(name: &[u8], word: &str) -> bool {
    if word.ends_with('*') { name.starts_with(&letters(word)) } else { name == letters(word) }
}

fn letters(name: &str) -> Vec<u8> {
    name.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase()).collect()
}

/// Whether `name` is `field`, but for one slip after the first letter. Another letter in a short
/// name makes another word (`note`, `node`), so that is no slip.
fn is_slip(name: &[u8], field: &[u8]) -> bool {
    let same = name.iter().zip(field).take_while(|(one, other)| one == other).count();
    let is_one_edit = match (name.get(same..), field.get(same..)) {
        (Some([]), Some([])) => true,
        (Some([_, rest @ ..]), Some(other)) if rest == other => true,
        (Some(rest), Some([_, other @ ..])) if rest == other => true,
        (Some([a, b, rest @ ..]), Some([c, d, other @ ..])) if (a, b, rest) == (d, c, other) => {
            true
        }
        (Some([_, rest @ ..]), Some([_, other @ ..])) => rest == other && field.len() >= 6,
        _ => false,
    };
    same > 0 && is_one_edit
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIELDS: &[Field] = &[("cost", &[]), ("note", &[]), ("feature", &[]), IDEMPOTENCY_KEY];

    #[test]
    fn a_slip_is_refused() {
        let slips =
            "costs cots cst Cost cost[] cost=&costs feture feeture idempotencyKey Idempotency";
        for name in slips.split(' ') {
            assert!(check_query(&format!("{name}=1"), FIELDS).is_err(), "{name}");
        }
    }

    #[test]
    fn another_word_is_accepted() {
        for query in
            ["host", "post", "cast", "node", "code", "_", "", "é", "cost=1&costs", "costs=&x"]
        {
            assert!(check_query(&format!("{query}=1"), FIELDS).is_ok(), "{query}");
        }
    }
}
