//! The routes that accept extra fields still refuse one that was surely meant to do something.
//! Ignoring `costs` serves work for nothing, and ignoring `expires` loses a person their credits.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;

use crate::base::error::{Error, Result};
use crate::http::call::{Call, parse_json};

/// A field's name, and other words that people use for it.
pub type Field = (&'static str, &'static [&'static str]);

pub const IDEMPOTENCY_KEY: Field = ("idempotency_key", &["idempotency"]);

/// Refuses a near miss in the body, and a field that was put in the query.
pub fn check_body(call: &Call, query: Option<&str>, fields: &[Field]) -> Result<()> {
    let body: BTreeMap<String, IgnoredAny> = call.json()?;
    refuse_near_misses(&body.into_keys().collect::<Vec<_>>(), fields)?;
    refuse_in_query(call, query, fields)
}

pub fn check_query(query: &str, fields: &[Field]) -> Result<()> {
    refuse_near_misses(&names_in(query), fields)
}

/// Refuses a query that has one of these fields, unless the body has it too.
pub fn refuse_in_query(call: &Call, query: Option<&str>, fields: &[Field]) -> Result<()> {
    let Some(query) = query else { return Ok(()) };
    let (names, body) = (names_in(query), body_names(call));
    let absent = fields.iter().filter(|(field, _)| !body.contains_key(*field));
    match first_meant(absent, &names) {
        Some(field) => {
            Err(Error::invalid(format!("`{field}` goes in the JSON body, not the query.")))
        }
        None => Ok(()),
    }
}

/// None if the body is not a JSON object.
pub fn body_names(call: &Call) -> BTreeMap<String, IgnoredAny> {
    parse_json(&call.body).unwrap_or_default()
}

fn refuse_near_misses(names: &[impl AsRef<str>], fields: &[Field]) -> Result<()> {
    let is_given = |field: &str| names.iter().any(|name| name.as_ref() == field);
    let is_known = |name: &str| fields.iter().any(|(field, _)| *field == name);
    let extras: Vec<_> = names.iter().map(AsRef::as_ref).filter(|name| !is_known(name)).collect();
    match first_meant(fields.iter().filter(|(field, _)| !is_given(field)), &extras) {
        Some(field) => Err(Error::invalid(format!(
            "A name looks like a mistake for `{field}`. Spell it so, or leave it out."
        ))),
        None => Ok(()),
    }
}

fn names_in(query: &str) -> Vec<std::borrow::Cow<'_, str>> {
    url::form_urlencoded::parse(query.as_bytes()).map(|(name, _)| name).collect()
}

/// The first of the fields that one of the names stands for.
fn first_meant<'f>(
    mut fields: impl Iterator<Item = &'f Field>,
    names: &[impl AsRef<str>],
) -> Option<&'static str> {
    if names.is_empty() {
        return None;
    }
    let names: Vec<_> = names.iter().map(|name| letters(name.as_ref())).collect();
    let (field, _) = fields.find(|(field, other_words)| {
        let field = letters(field);
        names.iter().any(|name| {
            is_slip(name, &field) || other_words.iter().any(|word| letters(word) == *name)
        })
    })?;
    Some(field)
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
        let slips = "costs cots cst Cost cost[] feture feeture idempotencyKey Idempotency";
        for name in slips.split(' ') {
            assert!(check_query(&format!("{name}=1"), FIELDS).is_err(), "{name}");
        }
    }

    #[test]
    fn another_word_is_accepted() {
        for query in ["host", "post", "cast", "node", "code", "_", "", "é", "cost=1&costs=2"] {
            assert!(check_query(query, FIELDS).is_ok(), "{query}");
        }
    }
}
