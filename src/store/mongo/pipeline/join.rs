//! `$lookup` and `$graphLookup`, which bring another collection's stored documents into a pipeline.

use super::{Stage, with_live_pipeline, with_option};
use crate::Result;
use crate::store::mongo::command::{list, object};
use crate::store::mongo::filter::{Split, is_our_path, live, visible_path};
use crate::store::mongo::layout::{ACTIVE, RESERVED};
use crate::value::{Builder, Value, View};

pub(super) fn unwinds_output(next: &Stage<'_>, join: Stage<'_>) -> bool {
    let path = next.options.as_str().or(next.text("path"));
    next.name == "$unwind" && path.and_then(|path| path.strip_prefix('$')) == join.text("as")
}

/// A `$lookup` or `$graphLookup`, and the `$unwind` of its output if that comes next.
pub(super) struct Join<'a> {
    pub stage: Stage<'a>,
    pub unwind: Option<Stage<'a>>,
}

impl Join<'_> {
    pub fn write(&self, out: &mut Vec<Value>) -> Result<()> {
        let options = self.with_visible_paths();
        if self.stage.name == "$graphLookup" {
            out.push(self.stage.holding(searching_live(options.view())?));
            out.extend(self.unwind_stage());
            out.push(self.hiding_our_keys());
            return Ok(());
        }

        if self.needs_pipeline() {
            let options = with_live_pipeline(options.view(), "from")?;
            out.push(self.stage.holding(options));
            out.extend(self.unwind_stage());
            return Ok(());
        }

        // With a pipeline the server runs a query for each document. Without one it can join by a
        // hash table or straight from an index, many times faster. So we tidy up afterwards.
        out.push(self.stage.holding(options));
        if self.unwind.is_some() && !self.unwind_counts_matches() {
            out.extend(self.unwind_stage());
            let is_live = object(&self.within_output(ACTIVE), object("$ne", false));
            out.push(object("$match", is_live));
            out.push(self.hiding_our_keys());
        } else {
            out.push(self.dropping_tombstones());
            out.push(self.hiding_our_keys());
            out.extend(self.unwind_stage());
        }
        Ok(())
    }

    fn needs_pipeline(&self) -> bool {
        // Tidying before an `$unwind` holds all of a document's matches at once. Only a join on
        // `_id` is sure to have few.
        let is_unbounded =
            self.unwind_counts_matches() && self.stage.text("foreignField") != Some("_id");
        self.stage.options.get("pipeline").is_some() || is_unbounded
    }

    /// Whether the `$unwind` shows where a match stood, or that there was none. A tombstone must then
    /// be gone before it.
    fn unwind_counts_matches(&self) -> bool {
        self.unwind.is_some_and(|unwind| {
            let preserves = unwind.options.get("preserveNullAndEmptyArrays");
            preserves.and_then(View::as_bool) == Some(true)
                || unwind.options.get("includeArrayIndex").is_some()
        })
    }

    fn unwind_stage(&self) -> Option<Value> {
        let unwind = self.unwind?;
        Some(unwind.holding(unwind.options.to_value()))
    }

    /// The options, in which no path into the other collection leads to one of our keys.
    fn with_visible_paths(&self) -> Value {
        let mut options = self.stage.options.to_value();
        for key in ["foreignField", "connectFromField", "connectToField"] {
            if let Some(path) = self.stage.text(key)
                && is_our_path(path)
            {
                options = with_option(options.view(), key, visible_path(path).as_str().into());
            }
        }
        options
    }

    fn output(&self) -> &str {
        self.stage.text("as").unwrap_or_default()
    }

    fn within_output(&self, key: &str) -> String {
        format!("{}.{key}", self.output())
    }

    fn dropping_tombstones(&self) -> Value {
        let flag = Value::from(format!("$$this.{ACTIVE}").as_str());
        let live_ones = Builder::doc()
            .with("input", format!("${}", self.output()).as_str())
            .with("cond", object("$ne", list([flag, false.into()])));
        object("$set", object(self.output(), object("$filter", live_ones)))
    }

    fn hiding_our_keys(&self) -> Value {
        let paths = RESERVED.map(|key| Value::from(self.within_output(key).as_str()));
        object("$unset", list(paths))
    }
}

/// The options of a `$graphLookup`, with its search kept to live documents.
fn searching_live(options: View<'_>) -> Result<Value> {
    const RESTRICTION: &str = "restrictSearchWithMatch";
    let split = Split::of(options.get(RESTRICTION).unwrap_or(View::EMPTY_DOC));
    // The server takes no pipeline here, so there is no later stage for it.
    let given = split.without_late_part("`restrictSearchWithMatch`")?;
    let restriction = object("$and", list([given, live()]));
    Ok(with_option(options, RESTRICTION, restriction))
}
