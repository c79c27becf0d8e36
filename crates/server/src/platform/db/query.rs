//! A query, written once for both databases, and the values that go in and come out.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::base::clock::Time;
use crate::base::error::DbError;

/// Builds a [`Query`]: `sql!("SELECT name FROM accounts WHERE id = $1", id)`.
macro_rules! sql {
    ($text:expr $(, $param:expr)* $(,)?) => {
        $crate::platform::db::Query::new(
            $text,
            vec![$($crate::platform::db::Param::value(&$param)),*],
        )
    };
}

/// Declares a struct that is read from a row, one field after another.
macro_rules! record {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty),* $(,)?
    }) => {
        $(#[$meta])* $vis struct $name { $($(#[$field_meta])* $field_vis $field: $type),* }

        $crate::platform::db::from_row!($name { $($field),* });
    };
}

/// The same for a struct that is declared elsewhere: name its fields in the columns' order.
macro_rules! from_row {
    ($name:ident { $($field:ident),* $(,)? }) => {
        impl $crate::platform::db::FromRow for $name {
            fn read(
                row: &mut $crate::platform::db::Row,
            ) -> Result<Self, $crate::base::error::DbError> {
                Ok(Self { $($field: $crate::platform::db::FromRow::read(row)?),* })
            }
        }
    };
}

/// Stores each type in one column as JSON, and its default value as null.
macro_rules! json_column {
    ($($type:ty),* $(,)?) => {$(
        impl $crate::platform::db::Param for $type {
            const NULL: $crate::platform::db::Value = $crate::platform::db::Value::Text(None);

            fn value(&self) -> $crate::platform::db::Value {
                let json = (*self != Self::default()).then(|| serde_json::to_string(self));
                // What can't be written fails when it is read, and is never taken for the default.
                $crate::platform::db::Value::Text(json.map(Result::unwrap_or_default))
            }
        }

        impl $crate::platform::db::FromRow for $type {
            fn read(
                row: &mut $crate::platform::db::Row,
            ) -> Result<Self, $crate::base::error::DbError> {
                let Some(json) = Option::<String>::read(row)? else { return Ok(Self::default()) };
                serde_json::from_str(&json).map_err(|_| {
                    let cause = concat!("a column does not hold a ", stringify!($type));
                    $crate::base::error::DbError::new(cause)
                })
            }
        }
    )*};
}

pub(crate) use {from_row, json_column, record, sql};

pub struct Query {
    pub(super) text: Cow<'static, str>,
    pub(super) params: Vec<Value>,
    pub(super) locking: bool,
    pub(super) priority: Priority,
}

#[derive(PartialEq, Eq)]
pub(super) enum Priority {
    Normal,
    Slow,
    Urgent,
}

impl Query {
    pub fn new(text: impl Into<Cow<'static, str>>, params: Vec<Value>) -> Self {
        Self { text: text.into(), params, locking: false, priority: Priority::Normal }
    }

    /// Keeps other writers off the selected rows until the transaction ends.
    pub fn locking(self) -> Self {
        Self { locking: true, ..self }
    }

    /// Marks a read that may scan many rows, so that it holds up no request.
    pub fn slow(self) -> Self {
        Self { priority: Priority::Slow, ..self }
    }

    /// Marks a read that must not queue behind others.
    pub(super) fn urgent(self) -> Self {
        Self { priority: Priority::Urgent, ..self }
    }

    pub async fn all<T: FromRow>(self, source: &impl Source) -> Result<Vec<T>, DbError> {
        source.rows(self).await?.iter_mut().map(T::read).collect()
    }

    pub async fn optional<T: FromRow>(self, source: &impl Source) -> Result<Option<T>, DbError> {
        source.rows(self).await?.first_mut().map(T::read).transpose()
    }

    pub async fn one<T: FromRow>(self, source: &impl Source) -> Result<T, DbError> {
        self.optional(source).await?.ok_or_else(|| DbError::new("a row that must exist is missing"))
    }

    pub async fn exists(self, source: &impl Source) -> Result<bool, DbError> {
        Ok(!source.rows(self).await?.is_empty())
    }
}

/// A null has a type too, since PostgreSQL wants to know it.
#[derive(Clone)]
pub enum Value {
    Int(Option<i64>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

impl Value {
    fn is_null(&self) -> bool {
        matches!(self, Self::Int(None) | Self::Text(None) | Self::Bytes(None))
    }
}

pub type Row = std::vec::IntoIter<Value>;

pub trait Param {
    const NULL: Value;
    fn value(&self) -> Value;
}

macro_rules! params {
    ($($type:ty => $variant:ident($convert:expr)),* $(,)?) => {$(
        impl Param for $type {
            const NULL: Value = Value::$variant(None);

            fn value(&self) -> Value {
                Value::$variant(Some($convert(self)))
            }
        }
    )*};
}

params! {
    i64 => Int(i64::clone),
    bool => Int(|&flag: &bool| i64::from(flag)),
    Time => Int(|time: &Time| time.0),
    str => Text(storable),
    String => Text(storable),
    IpAddr => Text(IpAddr::to_string),
    Vec<u8> => Bytes(Vec::clone),
    [u8; 16] => Bytes(<[u8]>::to_vec),
    [u8; 32] => Bytes(<[u8]>::to_vec),
}

/// PostgreSQL can't hold a NUL, and a stray one must not look like an outage.
fn storable(text: &str) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text.to_owned() }
}

impl<T: Param + ?Sized> Param for &T {
    const NULL: Value = T::NULL;

    fn value(&self) -> Value {
        T::value(self)
    }
}

impl<T: Param> Param for Option<T> {
    const NULL: Value = T::NULL;

    fn value(&self) -> Value {
        self.as_ref().map_or(T::NULL, T::value)
    }
}

/// Takes as many columns as it needs from the front of a row.
pub trait FromRow: Sized {
    fn read(row: &mut Row) -> Result<Self, DbError>;
}

macro_rules! columns {
    ($($type:ty: $variant:ident($value:ident) => $convert:expr),* $(,)?) => {$(
        impl FromRow for $type {
            fn read(row: &mut Row) -> Result<Self, DbError> {
                let read = match row.next() {
                    Some(Value::$variant(Some($value))) => $convert,
                    _ => None,
                };
                read.ok_or_else(|| {
                    DbError::new(concat!("a column does not hold a ", stringify!($type)))
                })
            }
        }
    )*};
}

columns! {
    i64: Int(number) => Some(number),
    bool: Int(number) => Some(number != 0),
    Time: Int(number) => Some(Time(number)),
    String: Text(text) => Some(text),
    IpAddr: Text(text) => text.parse().ok(),
    Vec<u8>: Bytes(bytes) => Some(bytes),
    [u8; 16]: Bytes(bytes) => bytes.try_into().ok(),
    [u8; 32]: Bytes(bytes) => bytes.try_into().ok(),
}

/// One column that may be null.
impl<T: FromRow> FromRow for Option<T> {
    fn read(row: &mut Row) -> Result<Self, DbError> {
        if row.as_slice().first().is_some_and(Value::is_null) {
            row.next();
            return Ok(None);
        }
        T::read(row).map(Some)
    }
}

impl<A: FromRow, B: FromRow> FromRow for (A, B) {
    fn read(row: &mut Row) -> Result<Self, DbError> {
        Ok((A::read(row)?, B::read(row)?))
    }
}

impl FromRow for doorbell_protocol::api::Device {
    fn read(row: &mut Row) -> Result<Self, DbError> {
        Ok(Self::new(FromRow::read(row)?, FromRow::read(row)?, FromRow::read(row)?))
    }
}

impl FromRow for doorbell_protocol::api::User {
    fn read(row: &mut Row) -> Result<Self, DbError> {
        Ok(Self { id: FromRow::read(row)?, email: FromRow::read(row)?, name: FromRow::read(row)? })
    }
}

/// Something to read from: the database, or a transaction on it.
pub(crate) trait Source: Sync {
    fn rows(&self, query: Query) -> impl Future<Output = Result<Vec<Row>, DbError>> + Send;
}
