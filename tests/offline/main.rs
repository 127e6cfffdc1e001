//! Tests that open no Coconut database: the codec, the readers and the schema language.

mod formats;
mod language;
mod layout;
mod manual;
