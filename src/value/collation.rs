//! Language-aware comparison of text, by the Unicode algorithm that MongoDB uses.

use std::cmp::Ordering;

use icu_collator::options::{CollatorOptions, Strength};
use icu_collator::preferences::CollationNumericOrdering;
use icu_collator::{CollatorBorrowed, CollatorPreferences};

use super::{Builder, Value};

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

    #[cfg_attr(not(feature = "mongodb"), expect(dead_code))]
    pub(crate) fn to_command(&self) -> Value {
        // MongoDB counts strengths from 1, and ICU from 0.
        Builder::doc()
            .with("locale", self.locale.as_str())
            .with("strength", self.strength as i32 + 1)
            .with("numericOrdering", self.numeric)
            .finish()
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
        icu_collator::Collator::try_new(preferences, options)
            .ok()
            .map(Collator)
    }
}

#[derive(Debug)]
pub(crate) struct Collator(CollatorBorrowed<'static>);

impl Collator {
    pub fn compare(&self, left: &[u8], right: &[u8]) -> Ordering {
        self.0.compare_utf8(left, right)
    }

    pub fn sort_key(&self, text: &[u8]) -> Vec<u8> {
        let mut key = Vec::new();
        let Ok(()) = self.0.write_sort_key_utf8_to(text, &mut key);
        key
    }
}
