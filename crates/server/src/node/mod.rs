//! What a running process does besides answering requests, and what an operator does to one.

pub mod backup;
pub mod doctor;
pub(crate) mod serve;
pub mod sweep;
