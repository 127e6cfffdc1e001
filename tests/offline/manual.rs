//! The Rust in `docs/` is compiled as doctests, for the pages that `lib.rs` includes.

use std::fs;
use std::path::Path;

#[test]
fn every_page_with_rust_is_compiled() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let library = fs::read_to_string(root.join("src/lib.rs")).unwrap();

    let mut examples = 0;
    for page in fs::read_dir(root.join("docs")).unwrap() {
        let page = page.unwrap();
        let name = page.file_name().into_string().unwrap();
        if !name.ends_with(".md") {
            continue;
        }

        let text = fs::read_to_string(page.path()).unwrap();
        for fence in text
            .lines()
            .filter(|line| line.trim_start().starts_with("```rust"))
        {
            assert!(!fence.contains("ignore"), "{name} skips an example");
            assert!(
                library.contains(&format!("include_str!(\"../docs/{name}\")")),
                "add {name} to `mod manual` in src/lib.rs"
            );
            examples += 1;
        }
    }
    assert!(examples > 0);
}
