//! How the indexes that a collection has stand against those that are declared.

use super::QUEUE_INDEX;
use super::existing::Existing;
use super::wanted::Wanted;
use crate::schema::IndexSpec;
use crate::store::{IndexState, IndexStatus, UniqueIndex};
use crate::value::Value;

/// Ends the name of an index that keeps values unique under the collation of one that it replaced.
pub(super) const STAND_IN_SUFFIX: &str = "_collated";

pub(super) struct Survey<'a> {
    /// Without the index on ids and our own on pending revisions.
    pub present: Vec<Existing<'a>>,
    pub declared: &'a [IndexSpec],
}

impl<'a> Survey<'a> {
    pub fn new(present: &'a [Value], declared: &'a [IndexSpec]) -> Self {
        let present = present
            .iter()
            .map(|index| Existing(index.view()))
            .filter(|index| !index.is_on_ids() && index.name() != QUEUE_INDEX);
        Survey {
            present: present.collect(),
            declared,
        }
    }

    pub fn named(&self, name: &str) -> Option<Existing<'a>> {
        let mut present = self.present.iter().copied();
        present.find(|index| index.name() == name)
    }

    /// `name`, or the like of it if that is taken.
    pub fn free_name(&self, mut name: String) -> String {
        while self.named(&name).is_some() {
            name = format!("coconut_{name}");
        }
        name
    }

    pub fn has(&self, wanted: &Wanted) -> bool {
        self.present.iter().any(|&index| wanted.is_met_by(index))
    }

    /// Whether a declared index needs it.
    pub fn is_wanted(&self, index: Existing<'_>) -> bool {
        let mut wanted = self.declared.iter().flat_map(Wanted::for_spec);
        wanted.any(|wanted| wanted.is_met_by(index))
    }

    /// A collection has room for one text index. This is another that holds it.
    pub fn rival_of(&self, spec: &IndexSpec) -> Option<Existing<'a>> {
        let mut present = self.present.iter().copied();
        present.find(|&index| spec.is_text() && index.is_text() && !self.is_wanted(index))
    }

    /// The declared unique indexes that can take over from `index`.
    pub fn heirs_of(&self, index: Existing<'a>) -> impl Iterator<Item = &'a IndexSpec> {
        let declared = self.declared.iter();
        declared.filter(move |spec| spec.is_unique && index.has_paths_of(spec))
    }

    /// Whether the first release built it for what is now a child type's own unique index.
    pub fn binds_too_many(&self, index: Existing<'_>) -> bool {
        let mut first_built = self.declared.iter().filter_map(IndexSpec::as_first_built);
        first_built.any(|spec| {
            index.name().trim_start_matches("coconut_") == spec.name()
                && Wanted(spec).is_met_by(index)
        })
    }

    /// The plain index that came with the unique `index`, if nothing else needs it.
    pub fn companion_of(&self, index: Existing<'_>) -> Option<Existing<'a>> {
        let mut present = self.present.iter().copied();
        present.find(|&plain| {
            index.has_companion(plain)
                && !self.is_wanted(plain)
                && plain.unmanaged_option().is_none()
        })
    }

    /// The unique indexes that will hold for the next write, beside the declared ones.
    pub fn undeclared_unique(&self) -> Vec<UniqueIndex> {
        let will_narrow = self.lacks_a_childs_index();
        let mut found = Vec::new();
        for &index in &self.present {
            let is_declared = !index.obstructs() && self.is_wanted(index);
            let will_go = will_narrow && self.binds_too_many(index);
            if index.is_set("unique") && !is_declared && !will_go {
                found.push(index.as_unique());
            }
        }
        found
    }

    pub fn lacks_a_childs_index(&self) -> bool {
        let mut of_children = self.declared.iter().filter(|spec| !spec.classes.is_empty());
        of_children.any(|spec| !self.has(&Wanted(spec.clone())))
    }

    pub fn statuses(&self) -> Vec<IndexStatus> {
        let declared = self.declared.iter().map(|spec| self.of_declared(spec));
        let others = self
            .present
            .iter()
            .filter_map(|&index| self.of_other(index));
        let mut statuses: Vec<IndexStatus> = declared.chain(others).collect();

        // A unique index and its companion were declared as one, and are listed as one.
        let companions: Vec<&str> = statuses
            .iter()
            .filter(|status| status.state == IndexState::Undeclared)
            .filter_map(|status| self.companion_of(self.named(&status.name)?))
            .map(Existing::name)
            .collect();
        statuses.retain(|status| {
            status.state != IndexState::Undeclared || !companions.contains(&status.name.as_str())
        });
        statuses
    }

    fn of_declared(&self, spec: &IndexSpec) -> IndexStatus {
        let is_present = Wanted::for_spec(spec).iter().all(|wanted| {
            let mut lasting = self
                .present
                .iter()
                .filter(|&&index| !self.is_in_the_way(index));
            lasting.any(|&index| wanted.is_met_by(index))
        });
        if is_present {
            return IndexStatus::new(spec.name(), IndexState::Present);
        }

        let missing = IndexStatus::new(spec.name(), IndexState::Missing);
        match self.rival_of(spec) {
            Some(rival) => missing.with_note(format!(
                "a collection can have only one text index, and this one has `{}`",
                rival.name()
            )),
            None => missing,
        }
    }

    /// Replacing is safe only where a declared unique index takes over.
    fn is_in_the_way(&self, index: Existing<'a>) -> bool {
        index.obstructs() && self.heirs_of(index).next().is_some()
    }

    /// `None` if it is a part of a declared index.
    fn of_other(&self, index: Existing<'a>) -> Option<IndexStatus> {
        let status = |state| IndexStatus::new(index.name().to_owned(), state);

        if self.is_in_the_way(index) {
            return Some(status(IndexState::Obstructing).with_note(
                "another program's `createIndex` for it would fail on its replacement, or bring it back; take that call out of the program",
            ));
        }
        if self.binds_too_many(index) {
            return Some(IndexStatus::binding_too_many(index.name().to_owned()));
        }
        if !index.obstructs() && self.is_wanted(index) {
            return None;
        }

        Some(if let Some(option) = index.unmanaged_option() {
            let note = format!("it has a setting of `{option}` that a schema cannot declare");
            status(IndexState::Unmanaged).with_note(note)
        } else if self.is_stand_in(index) {
            status(IndexState::Unmanaged).with_note(
                "it keeps values unique under the collation of the index that it replaced, which the schema does not declare",
            )
        } else {
            status(IndexState::Undeclared)
        })
    }

    fn is_stand_in(&self, index: Existing<'a>) -> bool {
        index.name().ends_with(STAND_IN_SUFFIX)
            && index.is_set("unique")
            && self.heirs_of(index).next().is_some()
    }
}
