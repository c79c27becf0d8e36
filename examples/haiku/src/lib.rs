//! The manual's Rust examples are compiled here, as a tool outside the library would compile them.

#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
#[doc = include_str!("../../../docs/guides/embedding.md")]
struct Manual;
