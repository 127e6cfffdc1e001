//! A query with `===` and a document after it: nothing panics, and an index plan covers every match.
#![no_main]

use coconut_fuzz::{document, halves};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((query, subject)) = halves(data) else {
        return;
    };
    if let Some(((_, query), (_, subject))) = document(query.as_bytes()).zip(document(subject)) {
        coconut::fuzzing::query(query.as_bytes(), subject.as_bytes());
    }
});
