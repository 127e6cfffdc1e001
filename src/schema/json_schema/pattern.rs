//! Our patterns in the syntax of JavaScript (JSON Schema) and PCRE (MongoDB).
//!
//! Only what means the same in all three is translated. The rest is left out of an export.

use std::iter::Peekable;
use std::str::Chars;

use super::Dialect;

/// PCRE refuses a pattern that compiles to more than 64 KiB. These keep well within that.
const MAX_BYTES: usize = 2_000;
const MAX_REPEAT: u32 = 1_000;

pub(super) struct Translation {
    pub text: String,
    /// It has `\d`, `\w`, `\s` or `\b`, which cover all of Unicode only for us.
    pub is_exact_only_on_ascii: bool,
}

/// `pattern` is one that the `regex` crate has compiled.
pub(super) fn translate(pattern: &str, dialect: Dialect) -> Option<Translation> {
    if pattern.len() > MAX_BYTES || pattern.contains('\0') {
        return None;
    }
    let mut out = Translation {
        text: String::new(),
        is_exact_only_on_ascii: false,
    };
    let mut rest = pattern.chars().peekable();
    // Elsewhere `a++` is possessive and `^*` is an error.
    let mut may_repeat = false;
    while let Some(character) = rest.next() {
        let is_assertion = character == '\\' && matches!(rest.peek(), Some('b' | 'B'));
        match character {
            '*' | '+' | '?' | '{' if !may_repeat => return None,
            '*' | '+' | '?' | '{' => out.repetition(character, &mut rest)?,
            '\\' => out.escape(rest.next()?)?,
            '[' => out.class(&mut rest)?,
            '(' if rest.next_if_eq(&'?').is_some() => {
                rest.next_if_eq(&':')?;
                out.text.push_str("(?:");
            }
            // The others stop at more kinds of line end, and PCRE's `$` matches before a last one.
            '.' => out.text.push_str(r"[^\n]"),
            '$' if dialect == Dialect::MongoDb => out.text.push_str(r"\z"),
            ']' | '}' => out.escape(character)?,
            _ => out.text.push(character),
        }
        may_repeat = !is_assertion && !"*+?{(|^$".contains(character);
    }
    Some(out)
}

impl Translation {
    fn repetition(&mut self, operator: char, rest: &mut Peekable<Chars<'_>>) -> Option<()> {
        if operator == '{' {
            let counts: String = rest.take_while(|&character| character != '}').collect();
            // PCRE writes a repeated group out that many times.
            let limit = if self.text.ends_with(')') {
                MAX_REPEAT / 50
            } else {
                MAX_REPEAT
            };
            let are_small = counts
                .trim_end_matches(',')
                .split(',')
                .all(|count| count.parse::<u32>().is_ok_and(|count| count <= limit));
            if !are_small {
                return None;
            }
            self.text.push_str(&format!("{{{counts}}}"));
        } else {
            self.text.push(operator);
        }
        self.text.extend(rest.next_if_eq(&'?'));
        Some(())
    }

    fn escape(&mut self, character: char) -> Option<()> {
        self.is_exact_only_on_ascii |= "dDwWsSbB".contains(character);
        if r"dDwWsSbBnrtf^$\.*+?()[]{}|".contains(character) {
            self.text.extend(['\\', character]);
        } else if character.is_ascii_punctuation() && !"<>".contains(character) {
            self.text.push_str(&format!(r"\x{:02X}", character as u32));
        } else {
            return None;
        }
        Some(())
    }

    fn class(&mut self, rest: &mut Peekable<Chars<'_>>) -> Option<()> {
        self.text.push('[');
        self.text.extend(rest.next_if_eq(&'^'));
        // A leading `]` is itself for us, and ends an empty class in JavaScript.
        if rest.peek() == Some(&']') {
            return None;
        }
        loop {
            match rest.next()? {
                // Nested classes and set operations.
                '[' => return None,
                operator @ ('&' | '-' | '~') if rest.peek() == Some(&operator) => return None,
                '\\' => self.escape(rest.next()?)?,
                // PCRE reads `[:a:]`, `[.a.]` and `[=a=]` as POSIX names.
                mark @ (':' | '.' | '=') if self.text.ends_with('[') => self.escape(mark)?,
                ']' => break,
                character => self.text.push(character),
            }
        }
        self.text.push(']');
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn for_mongodb(pattern: &str) -> Option<String> {
        translate(pattern, Dialect::MongoDb).map(|translation| translation.text)
    }

    #[test]
    fn line_ends_keep_their_meaning() {
        assert_eq!(for_mongodb("^a.$").as_deref(), Some(r"^a[^\n]\z"));
    }

    #[test]
    fn what_other_engines_read_differently_is_left_out() {
        for pattern in ["a++", "(?i)a", "[a&&b]", r"\pL", "(ab){100}"] {
            assert_eq!(for_mongodb(pattern), None, "{pattern}");
        }
    }
}
