//! Whether cells that differ would become one value under a type.

use crate::codec::cell;

/// A column with more different fractions than this is taken to hold quantities.
const MAX_FRACTIONS: usize = 1024;
/// No version or code has more digits after its point.
const LONGEST_LABEL: usize = 3;

/// Tells `1.10` and `1.1` as versions or codes from the same as quantities.
#[derive(Debug, Clone, Default)]
pub(super) struct Fractions {
    /// How many digits follow the point of each value, by its bits.
    lengths: foldhash::HashMap<u64, usize>,
    /// Two spellings of one number.
    twins: Option<(f64, usize, usize)>,
    /// The first with a zero at its end.
    padded: Option<String>,
    are_quantities: bool,
}

impl Fractions {
    /// Takes any cell that is a number, as it is written.
    pub fn add(&mut self, text: &str) {
        if self.are_quantities {
            return;
        }
        let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
        // A sign, an exponent, a symbol or a separator of thousands.
        let is_plain = text
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'.');
        let Some(number) = text
            .parse()
            .ok()
            .filter(|_| is_plain && fraction.len() <= LONGEST_LABEL)
        else {
            self.become_quantities();
            return;
        };

        // 2, 2.0 and 2.00 differ in their padding alone, whatever they are.
        if fraction.bytes().any(|byte| byte != b'0') {
            if fraction.ends_with('0') {
                self.padded.get_or_insert_with(|| text.to_owned());
            }
            self.add_spelling(number, fraction.len());
        }
    }

    fn add_spelling(&mut self, number: f64, length: usize) {
        let known = *self.lengths.entry(number.to_bits()).or_insert(length);
        if known != length {
            self.twins.get_or_insert((number, known, length));
        }
        if self.lengths.len() > MAX_FRACTIONS {
            self.become_quantities();
        }
    }

    fn become_quantities(&mut self) {
        *self = Fractions {
            are_quantities: true,
            ..Fractions::default()
        };
    }

    pub fn merge(&mut self, other: Fractions) {
        if other.are_quantities {
            self.become_quantities();
        }
        for (bits, length) in other.lengths {
            if !self.are_quantities {
                self.add_spelling(f64::from_bits(bits), length);
            }
        }
        if !self.are_quantities {
            self.twins = self.twins.or(other.twins);
            self.padded = self.padded.take().or(other.padded);
        }
    }

    /// What would be lost if the column called `name` were numbers.
    pub fn loss(&self, name: &str) -> Option<String> {
        if let Some((number, one, other)) = self.twins {
            return Some(format!(
                "{number:.one$} and {number:.other$} would be one number"
            ));
        }
        let padded = self
            .padded
            .as_ref()
            .filter(|_| name.to_lowercase().ends_with("version"))?;
        Some(format!(
            "{padded} would become {}",
            padded.trim_end_matches('0')
        ))
    }
}

/// The pairs of words that a column uses for false and for true, a bit for each pair.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct TruthWords([u8; 2]);

impl TruthWords {
    pub fn add(&mut self, word: &str) {
        let pair = match word.as_bytes().first().map(u8::to_ascii_lowercase) {
            Some(b't' | b'f') => 1,
            Some(b'y' | b'n') => 2,
            _ => 4,
        };
        self.0[usize::from(cell::boolean(word) == Some(true))] |= pair;
    }

    pub fn merge(&mut self, other: TruthWords) {
        self.0 = [self.0[0] | other.0[0], self.0[1] | other.0[1]];
    }

    /// Not so with `T` and `Y`, which are codes.
    pub fn stay_apart(self) -> bool {
        self.0.iter().all(|pairs| pairs.count_ones() <= 1)
    }

    pub fn are_a_pair(self) -> bool {
        self.0[0] == self.0[1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loss(cells: &[&str]) -> Option<String> {
        let mut fractions = Fractions::default();
        for cell in cells {
            fractions.add(cell);
        }
        fractions.loss("size")
    }

    #[test]
    fn two_spellings_of_a_number_are_a_loss_unless_the_column_is_of_quantities() {
        assert_eq!(
            loss(&["1.10", "1.1"]).unwrap(),
            "1.10 and 1.1 would be one number"
        );
        assert_eq!(loss(&["1.10", "1.1", "-3"]), None);
        assert_eq!(loss(&["2", "2.0", "2.00", "2.50"]), None);
    }
}
