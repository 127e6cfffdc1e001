//! JSON's grammar.

use super::{JsonSyntax, too_large, wrappers};
use crate::codec::{Codec, CodecError};
use crate::limits::{MAX_DEPTH, MAX_STORED_BYTES};
use crate::value::{Flaw, Tag, Value, View, depth};

/// `{"$dbPointer": {"$id": {"$oid": …}}}` nests three levels of JSON in no level of BSON.
const WRAPPER_LEVELS: usize = 3;

/// A fault at a byte offset. Boxed, so that the result of every step stays small.
pub(crate) struct Fault(Box<FaultDetails>);

struct FaultDetails {
    offset: usize,
    message: String,
}

impl Fault {
    #[cold]
    pub fn at(offset: usize, message: impl ToString) -> Fault {
        Fault(Box::new(FaultDetails {
            offset,
            message: message.to_string(),
        }))
    }

    /// The same fault in a text that starts `bytes` later.
    pub fn shifted_back(mut self, bytes: usize) -> Fault {
        self.0.offset -= bytes;
        self
    }

    pub fn offset(&self) -> usize {
        self.0.offset
    }

    /// `text` is what was parsed, and starts at `line` and `column`.
    pub fn locate(self, text: &str, line: u64, column: u64) -> CodecError {
        let before = &text[..text.floor_char_boundary(self.offset())];
        let (column, in_line) = before
            .rsplit_once('\n')
            .map_or((column, before), |(_, rest)| (1, rest));
        let line = line + before.matches('\n').count() as u64;
        CodecError::new(self.0.message).at_column(line, column + in_line.chars().count() as u64)
    }
}

pub(super) type Result<T> = std::result::Result<T, Fault>;

pub(crate) struct Parser<'a> {
    pub(super) text: &'a str,
    pub offset: usize,
    pub(super) syntax: JsonSyntax,
    pub(super) codec: &'a Codec,
    pub(super) out: Vec<u8>,
    /// Where in `out` the keys of the open objects lie.
    keys: Vec<std::ops::Range<usize>>,
    deepest: usize,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, syntax: JsonSyntax, codec: &'a Codec) -> Self {
        Parser {
            text,
            offset: 0,
            syntax,
            codec,
            out: Vec::new(),
            keys: Vec::new(),
            deepest: 0,
        }
    }

    pub fn next_value(&mut self) -> Result<Value> {
        self.out.clear();
        self.keys.clear();
        self.deepest = 0;
        self.peek();
        let start = self.offset;
        let tag = self.value(0)?;
        let value = View {
            tag,
            bytes: &self.out,
        };
        if self.deepest > MAX_DEPTH && depth(value) > MAX_DEPTH {
            return Err(Fault::at(start, Flaw::TooDeep(MAX_DEPTH)));
        }
        Ok(value.to_value())
    }

    pub fn expect_end(&mut self) -> Result<()> {
        if self.peek().is_some() {
            Err(self.expected("the end of the text"))
        } else {
            Ok(())
        }
    }

    /// The next byte that is not white space or a comment.
    #[inline(always)]
    pub fn peek(&mut self) -> Option<u8> {
        match self.text.as_bytes().get(self.offset) {
            Some(&byte @ (b'!'..=b'.' | b'0'..=b'~')) => Some(byte),
            _ => self.peek_past_filler(),
        }
    }

    fn peek_past_filler(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.offset)? {
                b' ' | b'\n' | b'\t' | b'\r' => self.offset += 1,
                b'/' | 0x80.. if self.is_lenient() && self.skip_filler() => {}
                byte => return Some(byte),
            }
        }
    }

    pub(super) fn is_lenient(&self) -> bool {
        self.syntax == JsonSyntax::Lenient
    }

    pub(super) fn rest(&self) -> &'a str {
        self.text.get(self.offset..).unwrap_or_default()
    }

    #[inline(always)]
    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.offset += usize::from(found);
        found
    }

    #[cold]
    pub fn expected(&self, what: &str) -> Fault {
        match self.rest().chars().next() {
            Some(found) => self.fault(format!("expected {what}, found {found:?}")),
            None => self.fault(format!("expected {what}, but the text is cut off")),
        }
    }

    #[cold]
    pub fn fault(&self, message: impl ToString) -> Fault {
        Fault::at(self.offset, message)
    }

    pub(super) fn emit(&mut self, value: Value) -> Tag {
        self.out.extend(value.bytes);
        value.tag
    }

    /// The same as `value`, without a call for the commonest kind.
    #[inline(always)]
    fn member(&mut self, level: usize) -> Result<Tag> {
        if self.peek() == Some(b'"') {
            self.string()
        } else {
            self.value(level)
        }
    }

    pub(super) fn value(&mut self, level: usize) -> Result<Tag> {
        match self.peek() {
            Some(b'"') => self.string(),
            Some(b'{') => self.object(level + 1),
            Some(b'[') => self.array(level + 1),
            Some(b'-' | b'0'..=b'9') => self.number(level),
            Some(b'\'') if self.is_lenient() => self.string(),
            _ => self.word(level),
        }
    }

    #[inline]
    pub(super) fn enter(&mut self, level: usize) -> Result<usize> {
        self.deepest = self.deepest.max(level);
        if level > MAX_DEPTH + WRAPPER_LEVELS {
            return Err(self.fault(Flaw::TooDeep(MAX_DEPTH)));
        }
        self.offset += 1;
        self.out.extend([0; 4]);
        Ok(self.out.len() - 4)
    }

    #[inline]
    fn close(&mut self, start: usize, uncounted: usize) {
        self.out.push(0);
        let length = (self.out.len() - start - uncounted) as i32;
        self.out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    /// Whether another member follows.
    #[inline(always)]
    fn has_more(&mut self, closer: u8) -> Result<bool> {
        if self.out.len() > MAX_STORED_BYTES {
            return Err(self.fault("the document is larger than 16 MiB"));
        }
        if self.eat(b',') {
            return Ok(!(self.is_lenient() && self.eat(closer)));
        }
        if self.eat(closer) {
            Ok(false)
        } else {
            Err(self.expected(&format!("`,` or `{}`", closer as char)))
        }
    }

    #[inline(never)]
    fn array(&mut self, level: usize) -> Result<Tag> {
        let start = self.enter(level)?;
        let mut index = 0_u32;
        let mut has_more = !self.eat(b']');
        while has_more {
            // The tag comes first, but is known only once the value has been read.
            let tag_at = self.out.len();
            match index {
                0..10 => self.out.extend([0, b'0' + index as u8, 0]),
                _ => self.out.extend(
                    [&[0], itoa::Buffer::new().format(index).as_bytes(), &[0]]
                        .into_iter()
                        .flatten(),
                ),
            }
            self.out[tag_at] = self.member(level)? as u8;
            index += 1;
            has_more = self.has_more(b']')?;
        }
        self.close(start, 0);
        Ok(Tag::Array)
    }

    #[inline(never)]
    fn object(&mut self, level: usize) -> Result<Tag> {
        if let Some(tag) = self.common_wrapper() {
            return Ok(tag);
        }

        let opened_at = self.offset;
        let first_key = self.keys.len();
        let start = self.enter(level)?;
        let mut seen = KeySieve::default();
        let mut may_repeat = false;
        let mut has_dollar = false;
        let mut has_more = !self.eat(b'}');
        while has_more {
            let tag_at = self.out.len();
            self.out.push(0);
            self.key()?;
            let key = &self.out[tag_at + 1..];
            may_repeat |= seen.may_have_had(key);
            has_dollar |= key.first() == Some(&b'$');
            let is_bare_date = has_dollar && key == b"$date" && !self.is_lenient();
            self.keys.push(tag_at + 1..self.out.len());
            self.out.push(0);

            if !self.eat(b':') {
                return Err(self.expected("`:`"));
            }
            if is_bare_date && !matches!(self.peek(), Some(b'"' | b'{')) {
                return Err(self.fault("`$date` with a bare number is legacy Extended JSON"));
            }
            self.out[tag_at] = self.member(level)? as u8;
            has_more = self.has_more(b'}')?;
        }

        if may_repeat && let Some(key) = self.repeated_key(first_key) {
            return Err(Fault::at(
                opened_at,
                format!("the key {key:?} appears twice in this object"),
            ));
        }
        self.keys.truncate(first_key);
        self.close(start, 0);

        if has_dollar {
            let unwrapped =
                wrappers::unwrap(View::doc(&self.out[start..]), self.syntax, self.codec);
            if let Some(value) = unwrapped.map_err(|message| Fault::at(opened_at, message))? {
                self.out.truncate(start);
                return Ok(self.emit(value));
            }
        }
        Ok(Tag::EmbeddedDocument)
    }

    fn repeated_key(&mut self, first_key: usize) -> Option<String> {
        let out = &self.out;
        let keys = &mut self.keys[first_key..];
        // Lengths tell most keys apart without a look at their bytes.
        keys.sort_unstable_by_key(|key| (key.len(), &out[key.clone()]));
        let pair = keys
            .windows(2)
            .find(|pair| out[pair[0].clone()] == out[pair[1].clone()])?;
        Some(String::from_utf8_lossy(&out[pair[0].clone()]).into_owned())
    }

    /// The wrappers that fill a canonical export, spelled as exports spell them.
    #[inline]
    fn common_wrapper(&mut self) -> Option<Tag> {
        let rest = self.rest().strip_prefix(WRAPPER_OPENING)?;
        let (tag, length) = if let Some((digits, length)) = wrapped_text(rest, "numberInt\":\"") {
            self.out.extend(digits.parse::<i32>().ok()?.to_le_bytes());
            (Tag::Int32, length)
        } else if let Some((digits, length)) = wrapped_text(rest, "numberLong\":\"") {
            self.out.extend(digits.parse::<i64>().ok()?.to_le_bytes());
            (Tag::Int64, length)
        } else if let Some((digits, length)) = wrapped_text(rest, "numberDouble\":\"") {
            self.out.extend(wrappers::double(digits)?.to_le_bytes());
            (Tag::Double, length)
        } else {
            let (hex, length) = wrapped_text(rest, "oid\":\"")?;
            self.out.extend(wrappers::object_id(hex)?.bytes());
            (Tag::ObjectId, length)
        };
        self.offset += length;
        Some(tag)
    }

    #[inline(always)]
    fn key(&mut self) -> Result<()> {
        let start = self.out.len();
        match self.peek() {
            Some(b'"') => {}
            Some(b'\'') if self.is_lenient() => {}
            _ => return self.bare_key(),
        }
        if self.characters()? == Escapes::Some && self.out[start..].contains(&0) {
            return Err(self.fault(Flaw::NulInKey(
                String::from_utf8_lossy(&self.out[start..]).into(),
            )));
        }
        Ok(())
    }

    #[inline(always)]
    fn string(&mut self) -> Result<Tag> {
        let start = self.out.len();
        self.out.extend([0; 4]);
        self.characters()?;
        self.close(start, 4);
        Ok(Tag::String)
    }

    /// Copies quoted text to `out`.
    #[inline(always)]
    fn characters(&mut self) -> Result<Escapes> {
        let bytes = self.text.as_bytes();
        let quote = bytes[self.offset];
        self.offset += 1;
        let mut escapes = Escapes::None;
        loop {
            let rest = &bytes[self.offset..];
            let plain = copy_plain_run(rest, quote, &mut self.out);
            self.offset += plain;
            match rest.get(plain) {
                Some(&byte) if byte == quote => {
                    self.offset += 1;
                    return Ok(escapes);
                }
                Some(b'\\') => self.escape()?,
                Some(b'\t') if self.is_lenient() => {
                    self.out.push(b'\t');
                    self.offset += 1;
                }
                _ => return Err(self.expected("a closing quote")),
            }
            escapes = Escapes::Some;
        }
    }

    #[inline(never)]
    fn escape(&mut self) -> Result<()> {
        self.offset += 1;
        let character = match self.rest().bytes().next() {
            Some(byte @ (b'"' | b'\\' | b'/')) => byte as char,
            Some(b'\'') if self.is_lenient() => '\'',
            Some(b'b') => '\u{8}',
            Some(b'f') => '\u{c}',
            Some(b'n') => '\n',
            Some(b'r') => '\r',
            Some(b't') => '\t',
            Some(b'u') => self
                .unicode_escape()
                .ok_or_else(|| self.fault("a `\\u` escape that is not a character"))?,
            _ => return Err(self.expected("an escape such as `\\n` or `\\\\`")),
        };
        self.offset += 1;
        self.out
            .extend(character.encode_utf8(&mut [0; 4]).as_bytes());
        Ok(())
    }

    fn unicode_escape(&mut self) -> Option<char> {
        let first = utf16_unit(self.rest())?;
        let second = self.rest()[5..].strip_prefix('\\').and_then(utf16_unit);
        let character = char::decode_utf16([first].into_iter().chain(second))
            .next()?
            .ok()?;
        self.offset += if character.len_utf16() == 2 { 10 } else { 4 };
        Some(character)
    }

    fn number(&mut self, level: usize) -> Result<Tag> {
        let rest = self.rest();
        let bytes = rest.as_bytes();
        let first_digit = usize::from(bytes[0] == b'-');
        let whole_end = digits_end(bytes, first_digit);
        if whole_end == first_digit {
            return self.word(level);
        }
        if bytes[first_digit] == b'0' && whole_end > first_digit + 1 {
            return Err(self.fault(format!(
                "the number {} has a leading zero; quote it to keep it",
                &rest[..whole_end]
            )));
        }

        let mut end = if bytes.get(whole_end) == Some(&b'.') {
            digits_end(bytes, whole_end + 1)
        } else {
            whole_end
        };
        let lacks_fraction = end == whole_end + 1;
        if matches!(bytes.get(end), Some(b'e' | b'E')) {
            end = digits_end(
                bytes,
                end + 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-'))),
            );
        }

        let literal = &rest[..end];
        let tag = if end > whole_end {
            let number = literal
                .parse::<f64>()
                .ok()
                .filter(|number| number.is_finite() && !lacks_fraction);
            let number = number.ok_or_else(|| {
                self.fault(format!("{literal} is not a number that a double holds"))
            })?;
            self.out.extend(number.to_le_bytes());
            Tag::Double
        } else if let Ok(number) = literal.parse::<i32>() {
            self.out.extend(number.to_le_bytes());
            Tag::Int32
        } else {
            self.out.extend(
                literal
                    .parse::<i64>()
                    .map_err(|_| self.fault(too_large(literal)))?
                    .to_le_bytes(),
            );
            Tag::Int64
        };
        self.offset += end;
        Ok(tag)
    }
}

/// One bit for each key of an object. Unless two keys share a bit, none is repeated, and the keys
/// need not be sorted to find out.
#[derive(Default)]
struct KeySieve([u64; 4]);

impl KeySieve {
    /// Sets the key's bit, and says whether it was set already.
    #[inline(always)]
    fn may_have_had(&mut self, key: &[u8]) -> bool {
        let [first, middle, last] = [key.first(), key.get(key.len() / 2), key.last()]
            .map(|byte| byte.map_or(0, |&byte| usize::from(byte)));
        let place = (key.len() * 29 + first * 37 + middle * 11 + last) % 256;
        let bit = 1 << (place % 64);
        let was_set = self.0[place / 64] & bit != 0;
        self.0[place / 64] |= bit;
        was_set
    }
}

const WRAPPER_OPENING: &str = "{\"$";
const WRAPPER_CLOSING: &str = "\"}";
/// More than any number or ObjectId takes.
const MAX_WRAPPED_BYTES: usize = 40;

/// If `rest`, which follows a wrapper's opening, goes on with `name`: the text inside the wrapper,
/// and the length of all of it.
#[inline(always)]
fn wrapped_text<'t>(rest: &'t str, name: &str) -> Option<(&'t str, usize)> {
    let value = rest.strip_prefix(name)?;
    let end = value
        .bytes()
        .take(MAX_WRAPPED_BYTES)
        .position(|byte| byte == b'"')?;
    let length = WRAPPER_OPENING.len() + name.len() + end + WRAPPER_CLOSING.len();
    value[end..]
        .starts_with(WRAPPER_CLOSING)
        .then(|| (&value[..end], length))
}

/// The number in `u00e9`.
fn utf16_unit(text: &str) -> Option<u16> {
    let hex = text.strip_prefix('u')?.get(..4)?;
    // `from_str_radix` would take a sign.
    if hex.starts_with('+') {
        return None;
    }
    u16::from_str_radix(hex, 16).ok()
}

/// Where the digits that start at `from` end.
#[inline(always)]
fn digits_end(bytes: &[u8], from: usize) -> usize {
    from + bytes[from..]
        .iter()
        .take_while(|byte| byte.is_ascii_digit())
        .count()
}

/// A word with 1 in each of its bytes.
const ONES: u64 = 0x0101_0101_0101_0101;

/// Sets the high bit of the first byte of `word` that is less than `limit`, and of none before it.
#[inline(always)]
fn below(word: u64, limit: u64) -> u64 {
    word.wrapping_sub(ONES * limit) & !word & (ONES * 0x80)
}

#[derive(PartialEq)]
enum Escapes {
    None,
    Some,
}

/// Copies the bytes before the first quote, backslash or control character, and says how many they were.
#[inline(always)]
fn copy_plain_run(bytes: &[u8], quote: u8, out: &mut Vec<u8>) -> usize {
    let start = out.len();
    let (words, rest) = bytes.as_chunks::<8>();
    for word in words {
        // Most text is short. Copying a word too many costs less than a call to `memcpy`.
        out.extend_from_slice(word);
        let word = u64::from_le_bytes(*word);
        let stops = below(word ^ (ONES * u64::from(quote)), 1)
            | below(word ^ (ONES * u64::from(b'\\')), 1)
            | below(word, 0x20);
        if stops != 0 {
            out.truncate(out.len() - 8 + stops.trailing_zeros() as usize / 8);
            return out.len() - start;
        }
    }
    out.extend(
        rest.iter()
            .take_while(|&&byte| byte != quote && byte != b'\\' && byte >= 0x20),
    );
    out.len() - start
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_run_stops_at_the_same_byte_wherever_that_lies_in_a_word() {
        for stop in [b'"', b'\\', b'\n'] {
            for length in 0..20 {
                let mut bytes = vec![0xc3; length];
                bytes.push(stop);
                bytes.extend(b"and more");
                let mut out = Vec::new();
                assert_eq!(copy_plain_run(&bytes, b'"', &mut out), length);
                assert_eq!(out, bytes[..length]);
            }
        }
    }

    #[test]
    fn the_sieve_never_misses_a_repeated_key() {
        for key in [&b""[..], b"a", b"name"] {
            let mut sieve = KeySieve::default();
            assert!(!sieve.may_have_had(key));
            assert!(sieve.may_have_had(key));
        }
    }
}
