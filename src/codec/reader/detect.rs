//! Tells an input's compression and format from how it starts.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;

use super::{Input, InputFormat, Result};
use crate::codec::CodecError;
use crate::limits::MAX_GZIP_RATIO;
use crate::value::{Tag, View};

const SAMPLE_BYTES: u64 = 64 * 1024;
const UNCHECKED_EXPANSION: u64 = 64 * 1024 * 1024;

/// How large compressed input of `packed` bytes may grow.
pub(super) fn allowed_expansion(packed: u64) -> u64 {
    UNCHECKED_EXPANSION.max(packed * MAX_GZIP_RATIO)
}

fn sampled(mut input: Input) -> Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    (&mut input).take(SAMPLE_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// The first bytes of the content, and all of the content.
pub(super) fn decompressed(input: Input) -> Result<(Vec<u8>, Input)> {
    let (start, input) = sampled(input)?;
    match start[..] {
        [0x1f, 0x8b, 8, ..] => sampled(Box::new(Gunzip {
            decoder: MultiGzDecoder::new(Counted { input, bytes: 0 }),
            unpacked: 0,
        })),
        [0xd0, 0xcf, 0x11, 0xe0, 0xa1, 0xb1, ..] => Err(CodecError::new(
            "this is an .xls workbook, or one with a password; save it as .xlsx without one, or as CSV",
        )),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err(CodecError::new("this is UTF-32; save it as UTF-8"))
        }
        _ => Ok((start, input)),
    }
}

struct Counted {
    input: Input,
    bytes: u64,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.bytes += count as u64;
        Ok(count)
    }
}

/// Unpacks gzip, and stops if it grows beyond all reason.
struct Gunzip {
    decoder: MultiGzDecoder<Counted>,
    unpacked: u64,
}

impl Read for Gunzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer)?;
        self.unpacked += count as u64;
        if self.unpacked > allowed_expansion(self.decoder.get_ref().bytes) {
            let message = format!(
                "the gzip data grows more than {MAX_GZIP_RATIO} times; unpack it first if you trust it"
            );
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        Ok(count)
    }
}

pub(super) fn by_name(file_name: &str) -> Option<InputFormat> {
    let name = file_name.to_lowercase();
    match name
        .strip_suffix(".gz")
        .unwrap_or(&name)
        .rsplit_once('.')?
        .1
    {
        "json" | "jsonl" | "ndjson" | "js" => Some(InputFormat::Json),
        "yaml" | "yml" => Some(InputFormat::Yaml),
        "bson" => Some(InputFormat::Bson),
        "csv" | "tsv" | "tab" => Some(InputFormat::Csv),
        _ => None,
    }
}

pub(super) fn is_zip(start: &[u8]) -> bool {
    start.starts_with(b"PK\x03\x04")
}

pub(super) fn is_bson(start: &[u8], named: Option<InputFormat>) -> bool {
    // UTF-16 has a zero fourth byte too, but its third is not zero, and reads as a length of megabytes.
    let looks_right = match *start {
        [5, 0, 0, 0, 0, ..] => true,
        [a, b, c, 0, tag, ..] if Tag::from(tag).is_some() => {
            match start.get(..u32::from_le_bytes([a, b, c, 0]) as usize) {
                Some(first) => first.last() == Some(&0) && !View::doc(first).is_empty(),
                // A key has begun by the sixth byte, where UTF-16 has another zero.
                None => {
                    crate::codec::text::detect(start).is_none()
                        || start.get(5).is_some_and(|&byte| byte != 0)
                            && !start.starts_with(&[0xff, 0xfe])
                }
            }
        }
        _ => false,
    };
    looks_right || named == Some(InputFormat::Bson)
}

/// The format of text whose file name does not tell.
pub(super) fn by_text(sample: &str) -> InputFormat {
    let sample = sample.trim_start();
    if sample.is_empty() || starts_with_any(sample, &["{", "[", "//", "/*"]) {
        return InputFormat::Json;
    }

    let first_line = sample
        .lines()
        .find(|line| !line.starts_with('#') && !line.trim().is_empty())
        .unwrap_or_default();
    if is_yaml_mapping(first_line) || starts_with_any(first_line, &["---", "- ", "%YAML"]) {
        InputFormat::Yaml
    } else {
        InputFormat::Csv
    }
}

fn starts_with_any(text: &str, starts: &[&str]) -> bool {
    starts.iter().any(|start| text.starts_with(start))
}

/// `key: value`, as opposed to a header that has a colon in it.
fn is_yaml_mapping(line: &str) -> bool {
    let Some((key, rest)) = line.split_once(':') else {
        return false;
    };
    let is_inside_quotes = key.matches('"').count() % 2 == 1;
    !is_inside_quotes
        && !key.contains([',', ';', '\t'])
        && (rest.is_empty() || rest.starts_with(' '))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_tells_the_format_through_gzip_and_capitals() {
        assert_eq!(by_name("A.TSV.gz"), Some(InputFormat::Csv));
        assert_eq!(by_name("csv"), None);
    }

    #[test]
    fn a_colon_in_a_header_does_not_make_it_yaml() {
        assert_eq!(by_text("# people\nname: Ann"), InputFormat::Yaml);
        assert_eq!(by_text("name,note: long"), InputFormat::Csv);
        assert_eq!(by_text("\"note: long\",name"), InputFormat::Csv);
    }
}
