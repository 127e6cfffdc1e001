//! The functions that schemas call by name.

use std::collections::BTreeMap;

use super::migration::Migrator;
use super::{FieldValidator, Generator, Rule};
use crate::codec::Codec;

#[derive(Clone, Default)]
pub(crate) struct Registry {
    pub validators: BTreeMap<String, FieldValidator>,
    pub rules: BTreeMap<String, Rule>,
    pub defaults: BTreeMap<String, Generator>,
    pub migrations: BTreeMap<String, Migrator>,
    pub codec: Codec,
    pub skips_unregistered: bool,
}
