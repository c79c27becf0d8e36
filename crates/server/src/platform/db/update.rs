//! An `UPDATE` of whichever columns have changed.

use super::query::{Param, Query, Value};

pub struct Update {
    text: String,
    params: Vec<Value>,
}

impl Update {
    pub fn of(table: &'static str) -> Self {
        let mut text = String::with_capacity(128);
        text.extend(["UPDATE ", table, " SET "]);
        Self { text, params: Vec::with_capacity(8) }
    }

    pub fn set(&mut self, column: &'static str, value: &impl Param) {
        self.push(if self.params.is_empty() { "" } else { ", " }, column, value.value());
    }

    /// Gives `None` if nothing was set.
    pub fn where_equal(mut self, column: &'static str, value: &impl Param) -> Option<Query> {
        if self.params.is_empty() {
            return None;
        }
        self.push(" WHERE ", column, value.value());
        Some(Query::new(self.text, self.params))
    }

    fn push(&mut self, joint: &str, column: &str, value: Value) {
        self.params.push(value);
        self.text.extend([joint, column, " = $", &self.params.len().to_string()]);
    }
}
