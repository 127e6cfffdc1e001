//! The schema language and its validator.

mod agreement;
mod allocations;
mod cases;
mod conversions;
mod documents;
mod examples;
mod export;
mod faults;
mod limits;
mod registered;
mod samples;
#[cfg(feature = "mongodb")]
mod server;
mod sources;
mod support;
