//! Two documents with `===` between them: the diff of one to the other patches it, and undoes.
#![no_main]

use coconut_fuzz::{document, halves};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((old, new)) = halves(data) else {
        return;
    };
    if let Some(((_, old), (_, new))) = document(old.as_bytes()).zip(document(new)) {
        coconut::fuzzing::diff_patch(old.as_bytes(), new.as_bytes());
    }
});
