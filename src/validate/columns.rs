//! Which field of a schema each column of a table is, and what is decided for it.

use std::sync::Arc;

use super::Schema;
use super::rows::is_alike;
use crate::codec::cell::Found;
use crate::codec::note::listed;
use crate::codec::table::{Basis, Column, Group, Name, Nesting, Table};
use crate::codec::{DateOrder, DecimalMark, Note, ReadOptions, Reader};
use crate::schema::{ANY, Extra, Kind, Model, NodeId, Scalar};
use crate::value::{Path, Tag, index_of};

impl ReadOptions {
    /// The schema that the records are for. A row that names its fields is then known for the header
    /// of a table, and its collection is the one read from a dump.
    pub fn schema(mut self, schema: &Schema) -> Self {
        let fields = schema
            .model()
            .root_dict(schema.id)
            .into_iter()
            .flat_map(|dict| &dict.fields);
        self.table.expected_names = fields.map(|field| field.name.to_lowercase()).collect();
        self.type_name(&schema.def().collection)
            .type_name(schema.name())
    }
}

impl Schema {
    /// What is decided in giving the cells of `reader`'s table this schema's types: which cells are
    /// taken as absent, and in which order and with which mark dates and numbers are read.
    ///
    /// ```
    /// use coconut::codec::{ReadOptions, Reader};
    ///
    /// let fruit = coconut::Schemas::from_yaml("Fruit: {name: str, grams: int}")?.get("Fruit")?;
    /// let reader = Reader::new("name,grams\nfig,NA\n".as_bytes(), ReadOptions::new())?;
    /// assert_eq!(fruit.notes_on(&reader)[0].to_string(), r#"read "NA" as absent in "grams" (line 2)"#);
    /// # Ok::<(), coconut::Error>(())
    /// ```
    pub fn notes_on(&self, reader: &Reader) -> Vec<Note> {
        let model = self.model();
        let mut decisions = Decisions::default();
        for column in reader.table.iter().flat_map(|table| &table.columns) {
            let path = self.path_for(&column.name);
            let nodes = model.nodes_along(self.def().root, path.parts());
            if !nodes.is_empty() && !nodes.iter().any(|&node| model.takes_text(node)) {
                decisions.add_markers(column);
            }

            let scalars = nodes.iter().flat_map(|&node| model.alternatives(node));
            let scalars: Vec<Scalar> = scalars
                .filter_map(|node| match model.nodes[node].kind {
                    Kind::Scalar(scalar) => Some(scalar),
                    _ => None,
                })
                .collect();
            if scalars.contains(&Scalar::DateTime) {
                decisions.add_order(column);
            }
            if scalars.iter().any(|scalar| scalar.is_number()) {
                decisions.add_mark(column);
            }
        }
        decisions.into_notes()
    }

    pub(super) fn grouping_of(&self, table: &Table) -> Arc<Group> {
        if !table.has_paths {
            return table.root.clone();
        }
        table.bound(self.shared_model(), self.id, || {
            let paths = table
                .columns
                .iter()
                .map(|column| self.path_for(&column.name));
            // The table's own grouping gives no two columns one path.
            Group::of(paths).map_or_else(|| table.root.clone(), Arc::new)
        })
    }

    fn path_for(&self, name: &Name) -> Path {
        let model = self.model();
        let root = self.def().root;
        let parts = name.parts.parts();
        if parts.len() == 1 || name.nesting == Nesting::Clashes {
            return name.path();
        }

        let can_nest = |node: &NodeId| {
            let node = &model.nodes[*node];
            node.accepts(Tag::EmbeddedDocument) || node.accepts(Tag::Array)
        };
        let comparisons: [fn(&str, &str) -> bool; 2] = [|one, other| one == other, is_alike];
        for is_same in comparisons {
            // Where a schema declares both readings, the header's own spelling chooses.
            let is_a_field = !model.fields_named(root, &name.whole, is_same).is_empty();
            if is_a_field && name.nesting != Nesting::Nests {
                return name.as_one_key();
            }
            if let Some(keys) = model.declared_keys(root, parts, is_same) {
                return keys.into_iter().collect();
            }
            if is_a_field {
                return name.as_one_key();
            }
            let is_in_a_field = model
                .fields_named(root, &parts[0], is_same)
                .iter()
                .any(can_nest);
            if is_in_a_field && name.nesting == Nesting::Nests {
                return name.parts.clone();
            }
        }

        // The header leads to a place whose keys the schema does not list.
        if model
            .fields_named(root, &parts[0], is_alike)
            .iter()
            .any(can_nest)
        {
            return name.parts.clone();
        }
        match model
            .root_dict(self.id)
            .map_or(Extra::Admit(ANY), |dict| dict.extra)
        {
            Extra::Admit(extra) if can_nest(&extra) && name.nesting <= Nesting::Doubtful => {
                name.parts.clone()
            }
            Extra::Admit(_) => name.as_one_key(),
            Extra::Refuse | Extra::Drop => name.path(),
        }
    }
}

impl Model {
    pub(super) fn takes_text(&self, id: NodeId) -> bool {
        let takes_text = |node: NodeId| match self.nodes[node].kind {
            Kind::Reference {
                target: Some(target),
                ..
            } => self.nodes[self.id_node(target)].accepts(Tag::String),
            _ => self.nodes[node].accepts(Tag::String),
        };
        self.alternatives(id).into_iter().any(takes_text)
    }

    /// The nodes of the fields and items that `node` declares under `key`.
    fn fields_named(
        &self,
        node: NodeId,
        key: &str,
        is_same: fn(&str, &str) -> bool,
    ) -> Vec<NodeId> {
        let mut found = Vec::new();
        for node in self.alternatives(node) {
            match &self.nodes[node].kind {
                Kind::Dict(dict) => {
                    let fields = dict.fields.iter().filter(|field| is_same(&field.name, key));
                    found.extend(fields.map(|field| field.node));
                }
                Kind::List(items) => found.extend(index_of(key).and_then(|index| items.at(index))),
                _ => {}
            }
        }
        found
    }

    /// The keys of a declared field that `parts` spell. A key may have dots in it.
    fn declared_keys(
        &self,
        node: NodeId,
        parts: &[String],
        is_same: fn(&str, &str) -> bool,
    ) -> Option<Vec<String>> {
        // A type that embeds itself under keys such as `a` and `a.a` has many ways to one place.
        let mut tried = foldhash::HashSet::default();
        let mut pending = vec![(node, 0, Vec::new())];
        while let Some((node, start, keys)) = pending.pop() {
            if start == parts.len() {
                return Some(keys);
            }
            // The shortest key is pushed last, and so tried first.
            for end in (start + 1..=parts.len()).rev() {
                let key = parts[start..end].join(".");
                for inner in self.fields_named(node, &key, is_same) {
                    if tried.insert((inner, end)) {
                        pending.push((
                            inner,
                            end,
                            [&keys[..], std::slice::from_ref(&key)].concat(),
                        ));
                    }
                }
            }
        }
        None
    }

    /// The nodes at a path whose keys may be in another letter case.
    fn nodes_along(&self, root: NodeId, keys: &[String]) -> Vec<NodeId> {
        let mut nodes = vec![root];
        for key in keys {
            let mut inner = Vec::new();
            for node in nodes {
                match self.resolve(node, &Path::from_iter([key])) {
                    Ok(resolved) => inner.extend(resolved.nodes),
                    Err(_) => inner.extend(self.fields_named(node, key, is_alike)),
                }
            }
            inner.sort_unstable();
            inner.dedup();
            nodes = inner;
        }
        nodes
    }
}

/// One note serves all the columns for which the same was decided.
#[derive(Default)]
struct Decisions {
    markers: indexmap::IndexSet<String>,
    with_markers: Vec<String>,
    /// The columns by how they are read, and the cell that tells for the first of them.
    readings: indexmap::IndexMap<&'static str, (Vec<String>, String)>,
    conflicts: Vec<Note>,
}

impl Decisions {
    fn add_markers(&mut self, column: &Column) {
        let findings = &column.findings;
        if !findings.marker_lines.is_empty() {
            self.markers
                .extend(findings.markers.iter().map(|text| format!("{text:?}")));
            let place = match findings.marker_lines.count {
                1 => findings.marker_lines.to_string(),
                count => format!("{count} cells"),
            };
            self.with_markers
                .push(format!("{:?} ({place})", column.name.whole));
        }
    }

    fn add_order(&mut self, column: &Column) {
        let readings = ["dates with the day first", "dates with the month first"];
        let is_first = column.spelling.found_order == Found::One(DateOrder::DayFirst);
        self.add(column, &column.findings.order, readings, is_first);
    }

    fn add_mark(&mut self, column: &Column) {
        let readings = [
            "numbers with a decimal point",
            "numbers with a decimal comma",
        ];
        let is_first = column.spelling.found_mark == Found::One(DecimalMark::Point);
        self.add(column, &column.findings.mark, readings, is_first);
    }

    /// `readings` are in the order of the cells of a conflict.
    fn add(
        &mut self,
        column: &Column,
        basis: &Basis,
        [first, second]: [&'static str; 2],
        is_first: bool,
    ) {
        let name = format!("{:?}", column.name.whole);
        match basis {
            Basis::None => {}
            Basis::Cell(cell) => {
                let reading = self.readings.entry(if is_first { first } else { second });
                reading
                    .or_insert_with(|| (Vec::new(), cell.clone()))
                    .0
                    .push(name);
            }
            Basis::Conflict(one, other) => self.conflicts.push(Note::warning(format!(
                "{name} has both {first} ({one}) and {second} ({other})"
            ))),
        }
    }

    fn into_notes(self) -> Vec<Note> {
        let mut notes = Vec::new();
        if !self.with_markers.is_empty() {
            let markers = listed(self.markers);
            notes.push(Note::new(format!(
                "read {markers} as absent in {}",
                listed(self.with_markers)
            )));
        }
        for (reading, (columns, cell)) in self.readings {
            notes.push(Note::new(format!(
                "read {} as {reading}, because of {cell}",
                listed(columns)
            )));
        }
        notes.extend(self.conflicts);
        notes
    }
}
