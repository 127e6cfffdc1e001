//! The name of each column, and whether the dots in it nest.

use crate::codec::note::{Note, listed};
use crate::codec::{cell, header};
use crate::limits::MAX_DEPTH;
use crate::value::{Path, index_of};

/// What the dots of a header do, unless a schema declares the field one way or the other.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Nesting {
    /// `address.city`
    Nests,
    /// `sales.2021` by itself. Inference keeps it whole, and a schema that takes anything nests it.
    Doubtful,
    /// `Order No.`, `PM2.5`
    Whole,
    /// `price.1` in a row that has a `price`, so that it cannot nest under any schema.
    Clashes,
}

#[derive(Debug, Clone)]
pub(crate) struct Name {
    /// The header as one key.
    pub whole: String,
    /// The header split at its dots.
    pub parts: Path,
    pub nesting: Nesting,
}

impl Name {
    fn parse(text: &str) -> Result<Name, String> {
        let parts = header::parse(text)?;
        if parts.parts().len() > MAX_DEPTH {
            return Err(format!(
                "the column {text:?} nests more than {MAX_DEPTH} levels deep"
            ));
        }
        let whole = match parts.parts() {
            [key] => key.clone(),
            _ => cell::unescape(text, |_| false).unwrap_or(text).to_owned(),
        };
        Ok(Name {
            whole,
            parts,
            nesting: Nesting::Nests,
        })
    }

    fn numbered(&self, number: usize) -> Name {
        let mut parts = self.parts.parts().to_vec();
        if let Some(last) = parts.last_mut() {
            *last = format!("{last}_{number}");
        }
        Name {
            whole: format!("{}_{number}", self.whole),
            parts: parts.into_iter().collect(),
            nesting: self.nesting,
        }
    }

    pub fn as_one_key(&self) -> Path {
        Path::from_iter([&self.whole])
    }

    /// Its path where no schema says.
    pub fn path(&self) -> Path {
        match self.nesting {
            Nesting::Nests => self.parts.clone(),
            _ => self.as_one_key(),
        }
    }
}

/// The names of a header's cells. `None` for an empty one.
pub(super) struct Names(pub Vec<Option<Name>>);

impl Names {
    pub fn parse<'a>(cells: impl Iterator<Item = &'a str>) -> Result<Names, String> {
        let mut names = Vec::new();
        for cell in cells.map(str::trim) {
            names.push((!cell.is_empty()).then(|| Name::parse(cell)).transpose()?);
        }
        nest_by_spelling(&mut names);
        Ok(Names(names))
    }

    /// The positions of each column, such as `price`, and another that would lie inside it.
    pub fn overlaps(&self) -> Vec<(usize, usize)> {
        let named = self.0.iter().enumerate();
        let named =
            named.filter_map(|(position, name)| Some((name.as_ref()?.parts.parts(), position)));
        let positions: foldhash::HashMap<&[String], usize> = named.clone().rev().collect();

        let mut overlaps = Vec::new();
        for (parts, inner) in named {
            let outers = (1..parts.len()).filter_map(|length| positions.get(&parts[..length]));
            overlaps.extend(outers.map(|&outer| (outer, inner)));
        }
        overlaps
    }

    pub fn hold_back(&mut self, position: usize, nesting: Nesting) {
        if let Some(Some(name)) = self.0.get_mut(position)
            && name.nesting < nesting
        {
            name.nesting = nesting;
        }
    }

    /// Gives a name of its own to each column that has a header or `is_filled`, by position.
    /// Returns too which of those had no header.
    pub fn settle(
        mut self,
        is_filled: &[bool],
        notes: &mut Vec<Note>,
    ) -> (Vec<(usize, Name)>, Vec<usize>) {
        self.0.resize(self.0.len().max(is_filled.len()), None);
        // A name that the file itself has is never given to another column.
        let written: foldhash::HashSet<Path> = self.0.iter().flatten().map(Name::path).collect();
        let mut taken = foldhash::HashSet::default();
        let mut last_numbers = foldhash::HashMap::<Path, usize>::default();

        let mut settled = Vec::new();
        let mut unnamed = Vec::new();
        let mut renamed = Vec::new();
        for (position, name) in self.0.into_iter().enumerate() {
            let is_written = name.is_some();
            let wanted = match name {
                Some(name) => name,
                None if is_filled.get(position) == Some(&true) => positional(position),
                None => continue,
            };

            let mut name = wanted.clone();
            let mut has_the_right = is_written;
            while taken.contains(&name.path()) || !has_the_right && written.contains(&name.path()) {
                let number = last_numbers.entry(wanted.path()).or_insert(1);
                *number += 1;
                name = wanted.numbered(*number);
                has_the_right = false;
            }

            if !is_written {
                unnamed.push(settled.len());
            } else if !has_the_right {
                renamed.push(format!("column {} as {:?}", position + 1, name.whole));
            }
            taken.insert(name.path());
            settled.push((position, name));
        }

        if !renamed.is_empty() {
            let renamed = listed(renamed);
            notes.push(Note::new(format!(
                "the header repeats a name; read {renamed}"
            )));
        }
        (settled, unnamed)
    }
}

fn positional(position: usize) -> Name {
    let whole = format!("column_{}", position + 1);
    Name {
        parts: Path::from_iter([&whole]),
        whole,
        nesting: Nesting::Nests,
    }
}

/// The numbers that follow one prefix in the headers.
#[derive(Default)]
struct Series(foldhash::HashSet<String>);

impl Series {
    fn has(&self, number: &str) -> bool {
        self.0.contains(number)
    }
}

fn nest_by_spelling(names: &mut [Option<Name>]) {
    let mut series = foldhash::HashMap::<Vec<String>, Series>::default();
    for name in names.iter().flatten() {
        let parts = name.parts.parts();
        for depth in (1..parts.len()).filter(|&depth| starts_with_digit(&parts[depth])) {
            let numbers = series.entry(parts[..depth].to_vec()).or_default();
            numbers.0.insert(parts[depth].clone());
        }
    }

    for name in names.iter_mut().flatten() {
        let parts = name.parts.parts();
        // Whoever escapes one dot means the others.
        if parts.len() == 1 || name.whole.contains("\\.") {
            continue;
        }
        for depth in 0..parts.len() {
            let mut nesting = nesting_of_word(&parts[depth]);
            if nesting < Nesting::Whole && depth > 0 && starts_with_digit(&parts[depth]) {
                nesting = nesting_of_number(&parts[..=depth], &series[&parts[..depth]]);
            }
            if name.nesting < nesting {
                name.nesting = nesting;
            }
        }
    }
}

fn starts_with_digit(part: &str) -> bool {
    part.starts_with(|c: char| c.is_ascii_digit())
}

fn nesting_of_word(part: &str) -> Nesting {
    let is_prose = |c: char| c.is_ascii_punctuation() && !"_-$@:".contains(c);
    if part.is_empty() || part.trim() != part || part.contains(is_prose) {
        Nesting::Whole
    } else if part.contains(char::is_whitespace) {
        Nesting::Doubtful
    } else {
        Nesting::Nests
    }
}

/// `parts` ends with one of the numbers of `series`.
fn nesting_of_number(parts: &[String], series: &Series) -> Nesting {
    let [earlier @ .., before, number] = parts else {
        return Nesting::Nests;
    };
    let follows_an_index = !earlier.is_empty() && index_of(before).is_some();
    let is_decimal = before.ends_with(|c: char| c.is_ascii_digit()) && !follows_an_index;

    if is_decimal {
        let is_list = series.has("0") && series.has("1") && !starts_with_digit(before);
        return if is_list {
            Nesting::Doubtful
        } else {
            Nesting::Whole
        };
    }
    if series.0.len() > 1 || number == "0" {
        nesting_of_word(number)
    } else {
        Nesting::Doubtful
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(header: &str) -> Vec<String> {
        let names = Names::parse(header.split(',')).unwrap();
        let (settled, _) = names.settle(&[true; 4], &mut Vec::new());
        let shown = settled
            .iter()
            .map(|(_, name)| name.path().parts().join("/"));
        shown.collect()
    }

    #[test]
    fn a_made_up_name_never_takes_a_written_one() {
        assert_eq!(paths("a,a,a_2,a"), ["a", "a_3", "a_2", "a_4"]);
        assert_eq!(
            paths(",column_1,b,"),
            ["column_1_2", "column_1", "b", "column_4"]
        );
    }

    #[test]
    fn only_paths_are_split() {
        assert_eq!(
            paths("a.b,t.0,m.0.0,m.0.1,y.2020,y.2021"),
            ["a/b", "t/0", "m/0/0", "m/0/1", "y/2020", "y/2021"]
        );
        let whole = [
            "No.", "PM1.0", "x.1", "Wt (lb.)", "1.2.2020", "St. Ives", "Ref[1]",
        ];
        assert_eq!(paths(&whole.join(",")), whole);
    }
}
