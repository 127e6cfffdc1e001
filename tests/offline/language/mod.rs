//! The schema language and its validator.
