//! Archives of `mongodump`, workbooks and dicts of records: they may be refused, and what they give
//! is sound.
#![no_main]

use std::io::Cursor;

use coconut::codec::{Codec, InputFormat, ReadOptions, Reader};

const ARCHIVE_MAGIC: [u8; 4] = [0x6d, 0xe2, 0x99, 0x81];

fn read(data: Vec<u8>, options: ReadOptions) {
    let Ok(reader) = Reader::new(Cursor::new(data), options) else {
        return;
    };
    for record in reader.take(1000).flatten() {
        assert!(Codec::new().decode(record.to_raw().as_bytes()).is_ok());
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // With the magic number put in front, every input reaches the archive's parser.
    let blocks = data.strip_prefix(&ARCHIVE_MAGIC).unwrap_or(data);
    for options in [ReadOptions::new(), ReadOptions::new().collection("birds")] {
        read([&ARCHIVE_MAGIC[..], blocks].concat(), options);
    }

    read(data.to_vec(), ReadOptions::new().format(InputFormat::Xlsx));
    for format in [InputFormat::Json, InputFormat::Yaml] {
        read(data.to_vec(), ReadOptions::new().format(format).keyed());
    }
});
