//! The library as a web service uses it.

mod blocking;
mod hooks;
mod references;
mod schemas;
mod spans;
mod transactions;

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
