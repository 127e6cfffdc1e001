//! The library as a web service uses it.

mod blocking;
mod hidden_fields;
mod hooks;
mod json;
mod parts;
mod references;
mod schemas;
mod single_writes;
mod spans;
mod tracker;
mod transactions;
mod typed;

use coconut::{Error, ViolationCode};

/// The path and code of each violation that a call was refused for.
#[track_caller]
fn violations_of<T>(result: coconut::Result<T>) -> Vec<(String, ViolationCode)> {
    let error = result.map(drop).expect_err("it should be refused");
    let Error::Invalid { violations, .. } = error.root_cause() else {
        panic!("not invalid: {error}")
    };
    violations
        .iter()
        .map(|violation| (violation.path().to_owned(), violation.code()))
        .collect()
}

#[track_caller]
fn message_of<T>(result: coconut::Result<T>) -> String {
    result.map(drop).expect_err("it should fail").to_string()
}
