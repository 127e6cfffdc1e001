//! Enums that are read and written as words.

/// Declares an enum whose variants are spelled as words. A public one gets `as_str` and `Display`.
macro_rules! words {
    ($(#[$meta:meta])* pub enum $name:ident { $($variants:tt)* }) => {
        words!(@declare $(#[$meta])* pub enum $name { $($variants)* });

        impl $name {
            /// The stable name, as it is written in schemas and in JSON output.
            pub fn as_str(self) -> &'static str {
                self.word()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.word())
            }
        }
    };
    ($(#[$meta:meta])* pub(crate) enum $name:ident { $($variants:tt)* }) => {
        words!(@declare $(#[$meta])* pub(crate) enum $name { $($variants)* });
    };
    (@declare $(#[$meta:meta])* $visibility:vis enum $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        $visibility enum $name { $($(#[$doc])* $variant,)* }

        impl $name {
            pub(crate) const WORDS: &[(&str, $name)] = &[$(($word, $name::$variant),)*];

            pub(crate) fn word(self) -> &'static str {
                Self::WORDS[self as usize].0
            }
        }
    };
}
pub(crate) use words;
