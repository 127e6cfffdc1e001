//! The functions that schemas call by name.

use std::collections::BTreeMap;

use super::migration::Migrator;
use super::{Generator, Rule, Validator};
use crate::codec::Codec;

#[derive(Clone, Default)]
pub(crate) struct Registry {
    pub validators: BTreeMap<String, Validator>,
    pub rules: BTreeMap<String, Rule>,
    pub defaults: BTreeMap<String, Generator>,
    pub migrations: BTreeMap<String, Migrator>,
    pub codec: Codec,
    pub skips_unregistered: bool,
}
