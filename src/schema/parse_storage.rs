//! Reads where and how a type is stored: its collection, its version and its concerns.

use std::time::Duration;

use super::parse_type::Declaration;
use super::parser::Parser;
use super::{Concerns, ReadConcern, ReadPreference, TypeId, WriteConcern};
use crate::codec::yaml;
use crate::value::View;

/// MongoDB limits a namespace to 255 bytes, which must hold the database's name and our prefixes too.
const MAX_COLLECTION_NAME_BYTES: usize = 180;

impl Parser<'_> {
    pub(super) fn storage_options(&mut self, id: TypeId, declaration: &Declaration<'_>) {
        let mut concerns = Concerns::default();
        if let Some(parent) = self.model.types[id].parent {
            concerns = self.model.types[parent].concerns;
            self.share_storage(id, parent, declaration);
        } else {
            self.collection(id, declaration);
            let version = self.version(declaration.option("version"));
            self.model.types[id].version = version;
            if let Some(migrations) = declaration.option("migrations") {
                self.model.types[id].migrations = self.migrations(migrations, version);
            }
        }

        if let Some(node) = declaration.option("read_concern") {
            concerns.read = self.word(node, ReadConcern::WORDS);
        }
        if let Some(node) = declaration.option("read_preference") {
            concerns.preference = self.word(node, ReadPreference::WORDS);
        }
        if let Some(node) = declaration.option("write_concern") {
            concerns.write = self.write_concern(node);
        }
        self.model.types[id].concerns = concerns;
    }

    /// A family lies in one collection, and a document may change its type within it.
    fn share_storage(&mut self, id: TypeId, parent: TypeId, declaration: &Declaration<'_>) {
        let types = &mut self.model.types;
        types[id].collection = types[parent].collection.clone();
        types[id].version = types[parent].version;
        types[id].migrations = types[parent].migrations.clone();

        for key in ["collection", "version", "migrations"] {
            if let Some(node) = declaration.option(key) {
                self.fault(node.at, format!("a child type shares its parent's `{key}`"))
                    .suggest("set it on the topmost parent");
            }
        }
    }

    fn collection(&mut self, id: TypeId, declaration: &Declaration<'_>) {
        let given = declaration.option("collection");
        if let Some(name) = given.and_then(|node| self.text(node, "a collection's name")) {
            self.model.types[id].collection = name.to_owned();
        }
        if self.model.types[id].is_embedded {
            return;
        }

        let collection = &self.model.types[id].collection;
        let verdict = match self.model.owner_of(collection) {
            Some(owner) if owner < id => {
                let owner = &self.model.types[owner].name;
                Err(format!(
                    "the collection `{collection}` belongs to `{owner}`"
                ))
            }
            _ => check_collection_name(collection),
        };
        if let Err(message) = verdict {
            let at = given.map_or(declaration.entry.at, |node| node.at);
            self.fault(at, message)
                .suggest("name another with `collection`");
        }
    }

    /// Reads `majority`, a number, or a mapping that has one of them under `w`.
    fn write_concern(&mut self, node: &yaml::Node) -> Option<WriteConcern> {
        let members = match node.as_map() {
            Some(entries) => {
                self.only_keys(entries, &["w", "journal", "timeout_ms"]);
                node.get("w")
            }
            None => Some(node),
        };

        let mut concern = WriteConcern::majority();
        if let Some(members) = members
            && members.as_str() != Some("majority")
        {
            let count = members
                .scalar()
                .and_then(View::as_int)
                .and_then(|int| u32::try_from(int).ok())
                .filter(|&count| count > 0);
            concern = WriteConcern::members(self.expect(
                members,
                count,
                "`majority` or a number from 1",
            )?);
        }

        concern.journal = node.get("journal").and_then(|flag| self.flag(flag));
        concern.timeout = node
            .get("timeout_ms")
            .and_then(|millis| self.count(millis, "milliseconds"))
            .map(Duration::from_millis);
        Some(concern)
    }
}

pub(crate) fn check_collection_name(name: &str) -> Result<(), String> {
    let is_ours = name == "Revision"
        || ["Revision.", "system.", "fs."]
            .iter()
            .any(|prefix| name.starts_with(prefix));
    if is_ours {
        return Err(format!("the collection name `{name}` is reserved"));
    }

    let fits = (1..=MAX_COLLECTION_NAME_BYTES).contains(&name.len());
    if !fits || name.contains(['$', '\0']) || name.starts_with('.') {
        return Err(format!(
            "{name:?} cannot name a collection: it takes 1 to {MAX_COLLECTION_NAME_BYTES} bytes, without `$`, NUL or a leading dot"
        ));
    }
    Ok(())
}
