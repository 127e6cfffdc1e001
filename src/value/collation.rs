//! Language-aware comparison of text, by the Unicode algorithm that MongoDB uses.

use std::cmp::Ordering;

use icu_collator::options::{CollatorOptions, Strength};
use icu_collator::preferences::CollationNumericOrdering;
use icu_collator::{CollatorBorrowed, CollatorPreferences};

use super::{Builder, Value, View};

/// How a query compares text.
///
/// ```
/// let collation = coconut::Collation::new("de").ignore_case().numeric();
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Collation {
    locale: String,
    strength: Strength,
    numeric: bool,
}

impl Collation {
    /// The order of a language, named as MongoDB names it: `en`, `fr_CA`.
    pub fn new(locale: impl Into<String>) -> Self {
        Collation {
            locale: locale.into(),
            strength: Strength::Tertiary,
            numeric: false,
        }
    }

    /// English order, in which `a` equals `A`.
    pub fn case_insensitive() -> Self {
        Self::new("en").ignore_case()
    }

    /// Makes `a` equal `A` (strength 2).
    pub fn ignore_case(mut self) -> Self {
        self.strength = self.strength.min(Strength::Secondary);
        self
    }

    /// Makes `a` equal both `A` and `á` (strength 1).
    pub fn ignore_accents(mut self) -> Self {
        self.strength = Strength::Primary;
        self
    }

    /// Orders runs of digits as numbers, so that `"2"` comes before `"10"`.
    pub fn numeric(mut self) -> Self {
        self.numeric = true;
        self
    }

    /// `None` unless it is one of the three that a query can ask for.
    pub(crate) fn with_strength(self, strength: i64) -> Option<Self> {
        match strength {
            1 => Some(self.ignore_accents()),
            2 => Some(self.ignore_case()),
            3 => Some(self),
            _ => None,
        }
    }

    /// MongoDB counts strengths from 1, and ICU from 0.
    fn strength_number(&self) -> i32 {
        self.strength as i32 + 1
    }

    /// Tells it from other collations in the name of an index.
    pub(crate) fn label(&self) -> String {
        let numeric = if self.numeric { "_numeric" } else { "" };
        format!("{}_{}{numeric}", self.locale, self.strength_number())
    }

    pub(crate) fn to_command(&self) -> Value {
        Builder::doc()
            .with("locale", self.locale.as_str())
            .with("strength", self.strength_number())
            .with("numericOrdering", self.numeric)
            .finish()
    }

    /// The inverse of [`to_command`](Self::to_command). It looks at no other key.
    pub(crate) fn from_command(command: View<'_>) -> Option<Self> {
        let mut collation = Self::new(command.get("locale")?.as_str()?);
        collation.numeric = command.get("numericOrdering")?.as_bool()?;
        collation.with_strength(command.get("strength")?.as_int()?)
    }

    pub(crate) fn collator(&self) -> Result<Collator, String> {
        self.try_collator()
            .ok_or_else(|| format!("the collation locale {:?} is not known", self.locale))
    }

    fn try_collator(&self) -> Option<Collator> {
        // A longer word can parse as a language, and would silently get the default order.
        const LONGEST_LANGUAGE: usize = 3;
        let locale = icu_locale_core::Locale::try_from_str(&self.locale.replace('_', "-")).ok()?;
        if locale.id.language.as_str().len() > LONGEST_LANGUAGE {
            return None;
        }

        let mut preferences = CollatorPreferences::from(locale);
        preferences.numeric_ordering = self.numeric.then_some(CollationNumericOrdering::True);
        let mut options = CollatorOptions::default();
        options.strength = Some(self.strength);
        Some(Collator {
            icu: icu_collator::Collator::try_new(preferences, options).ok()?,
            collation: self.clone(),
        })
    }
}

#[derive(Debug)]
pub(crate) struct Collator {
    icu: CollatorBorrowed<'static>,
    collation: Collation,
}

impl PartialEq for Collator {
    fn eq(&self, other: &Self) -> bool {
        self.collation == other.collation
    }
}

impl Collator {
    pub fn compare(&self, left: &[u8], right: &[u8]) -> Ordering {
        self.icu.compare_utf8(left, right)
    }

    pub fn sort_key(&self, text: &[u8]) -> Vec<u8> {
        let mut key = Vec::new();
        let Ok(()) = self.icu.write_sort_key_utf8_to(text, &mut key);
        key
    }
}
