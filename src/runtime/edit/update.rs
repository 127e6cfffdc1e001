//! Applying MongoDB's update operators to many documents.
//!
//! They are evaluated here on both stores: a server's own update could be neither validated nor revised.

use super::condition::VersionCondition;
use super::create::create_one;
use crate::codec::dates;
use crate::query;
use crate::runtime::context::{LoadedDocument, Operation, Written};
use crate::runtime::read::query::QuerySpec;
use crate::runtime::write::positions::has_position;
use crate::runtime::write::rewrite::rewrite_matches;
use crate::runtime::write::stage::{Proposal, StagedChange, stage};
use crate::schema::Naming;
use crate::store::Select;
use crate::value::{Builder, Path, Value, View};
use crate::{Error, Result};

/// The options of [`Collection::update_many`](crate::Collection::update_many),
/// [`Collection::update_one`](crate::Collection::update_one) and [`Query::update`](crate::Query::update).
#[derive(Debug, Clone, Default)]
pub struct Update {
    pub(crate) upserts: bool,
    pub(crate) is_raw: bool,
    pub(crate) array_filters: Vec<bson::Document>,
    pub(crate) condition: VersionCondition,
}

/// What an update does to each match.
pub(crate) enum Changes {
    Operators(bson::Document),
    Pipeline(Vec<bson::Document>),
}

pub(crate) async fn update(
    mut query: QuerySpec,
    update: Changes,
    options: Update,
) -> Result<Written> {
    query.is_raw |= options.is_raw;
    let db = query.collection.db();
    let mut operation = Operation::begin(db)?;
    let outcome = update_or_insert(&query, &mut operation, &update, &options).await;
    operation.conclude(db, outcome.map(|(matched, _)| matched))
}

/// Returns how many matched, and the id of the document that it created.
pub(super) async fn update_or_insert(
    query: &QuerySpec,
    operation: &mut Operation,
    update: &Changes,
    options: &Update,
) -> Result<(u64, Option<bson::Bson>)> {
    let collection = &query.collection;
    let updater = match update {
        Changes::Operators(operators) => Updater::by_operators(query, operators, options)?,
        Changes::Pipeline(stages) => Updater::by_pipeline(query, stages, options)?,
    };

    let matched = updater.update_matches(operation).await?;
    if matched > 0 || !options.upserts || !options.condition.allows_creation() {
        return Ok((matched, None));
    }

    let fields = updater.insertion()?;
    match create_one(collection, operation, fields).await {
        Ok(created) => Ok((0, Some(created.stored.id().to_bson()))),
        // A rival upsert may have created the document first.
        Err(duplicate @ Error::Duplicate { .. }) if !collection.db().is_in_transaction() => {
            match updater.update_matches(operation).await? {
                0 => Err(duplicate),
                matched => Ok((matched, None)),
            }
        }
        Err(error) => Err(error),
    }
}

/// The update is applied to documents as the program sees them, so it keeps declared names.
fn parse(query: &QuerySpec, update: &Value, options: &Update) -> Result<query::Update> {
    if query.collation.is_some() && may_compare_text(update.view()) {
        return Err(Error::Usage(
            "with a collation, an update cannot use positional paths or operators that compare values"
                .into(),
        ));
    }

    let mut array_filters = Vec::new();
    for filter in &options.array_filters {
        array_filters.push(Value::from_document(filter)?);
    }
    let checked = query.checker(Naming::Declared).update(update.view())?;
    let filter = query.conditions(Naming::Declared)?;
    let parsed = query::Update::parse(checked.view(), &array_filters, filter.view())?;
    Ok(parsed)
}

/// The paths that the operators of `update` write to. One that does not parse is reported later.
fn paths_in(update: View<'_>) -> Vec<Path> {
    let fields = update.items().flat_map(View::fields);
    fields
        .filter_map(|(text, _)| Path::parse(&text).ok())
        .collect()
}

/// `update` with what `locate` makes of each path that has a part `@KEY`.
fn with_paths(update: View<'_>, locate: impl Fn(&Path) -> Result<Path>) -> Result<Value> {
    let mut located = Builder::like(update);
    for (operator, fields) in update.entries() {
        if !fields.is_doc() {
            located.put(operator, fields);
            continue;
        }
        let mut operands = Builder::like(fields);
        for (text, operand) in fields.fields() {
            match Path::parse(&text) {
                Ok(path) if path.may_name_items() => {
                    operands.put(locate(&path)?.to_string(), operand)
                }
                _ => operands.put(&*text, operand),
            }
        }
        located.put(operator, operands.finish().view());
    }
    Ok(located.finish())
}

fn parse_pipeline(
    query: &QuerySpec,
    pipeline: &[bson::Document],
    options: &Update,
) -> Result<query::Update> {
    if !options.array_filters.is_empty() {
        return Err(Error::Usage(
            "an update by pipeline takes no array filters".into(),
        ));
    }
    let mut stages = Vec::new();
    for stage in pipeline {
        stages.push(Value::from_document(stage)?);
    }
    let filter = query.conditions(Naming::Declared)?;
    let parsed = query::Update::by_pipeline(&stages, filter.view(), &query.context()?)?;
    query.checker(Naming::Declared).update_stages(&stages)?;
    Ok(parsed)
}

fn may_compare_text(update: View<'_>) -> bool {
    const NEVER_COMPARE: [&str; 9] = [
        "$bit",
        "$set",
        "$unset",
        "$inc",
        "$mul",
        "$rename",
        "$currentDate",
        "$setOnInsert",
        "$pop",
    ];
    update.fields().any(|(operator, fields)| {
        let is_positional = fields.entries().any(|(path, _)| path.contains(&b'$'));
        is_positional || !NEVER_COMPARE.contains(&&*operator)
    })
}

/// An update that has been checked against the schema.
pub(super) struct Updater {
    query: QuerySpec,
    options: Update,
    select: Select,
    update: query::Update,
    /// The update as it was given, if it may name items by key and so is parsed for each document.
    by_key: Option<Value>,
    /// Those of its paths that may name an item by its position.
    pub positions: Vec<Path>,
    /// One time for all that `$currentDate` sets.
    now: i64,
}

impl Updater {
    pub fn by_operators(
        query: &QuerySpec,
        update: &bson::Document,
        options: &Update,
    ) -> Result<Self> {
        let collection = &query.collection;
        let given = Value::from_document(update)?;
        let paths = paths_in(given.view());

        // Which item `@KEY` names differs from one document to the next. Any will do to check the update.
        let names_items = paths.iter().any(Path::may_name_items);
        let sample = if names_items {
            with_paths(given.view(), |path| {
                Ok(collection.schema().with_any_item(path))
            })?
        } else {
            given.clone()
        };
        if options.upserts && sample != given {
            return Err(Error::Usage(
                "an upsert cannot name an item by `@KEY`, since a new document has none".into(),
            ));
        }

        Ok(Updater {
            query: query.clone(),
            options: options.clone(),
            select: query.select()?,
            update: parse(query, &sample, options)?,
            by_key: names_items.then_some(given),
            positions: paths.into_iter().filter(has_position).collect(),
            now: dates::now(),
        })
    }

    fn by_pipeline(query: &QuerySpec, stages: &[bson::Document], options: &Update) -> Result<Self> {
        Ok(Updater {
            query: query.clone(),
            options: options.clone(),
            select: query.select()?,
            update: parse_pipeline(query, stages, options)?,
            by_key: None,
            positions: Vec::new(),
            now: dates::now(),
        })
    }

    /// The document that an upsert creates.
    pub fn insertion(&self) -> Result<Value> {
        Ok(self.update.upsert(self.now)?)
    }

    async fn update_matches(&self, operation: &mut Operation) -> Result<u64> {
        let collection = &self.query.collection;
        let select = self.select.clone();
        rewrite_matches(collection, operation, select, &self.positions, |old| {
            self.stage(old)
        })
        .await
    }

    pub fn stage(&self, old: &LoadedDocument) -> Result<Option<StagedChange>> {
        (self.options.condition).check(&self.query.collection, &old.stored)?;

        let updated = match &self.by_key {
            Some(given) => self.located(given, old)?.apply(old.view(), self.now),
            None => self.update.apply(old.view(), self.now),
        };
        let updated = updated.map_err(|error| self.refusal(old, error))?;
        stage(
            &self.query.collection,
            Proposal::update(old, updated.view()),
        )
    }

    /// The update with the indexes that its items have in `old`.
    fn located(&self, given: &Value, old: &LoadedDocument) -> Result<query::Update> {
        let class = self.query.collection.schema().class_of(old.view());
        let located = with_paths(given.view(), |path| {
            let found = class.declared_lists().locate(old.view(), path);
            found.map_err(|fault| self.refusal(old, fault.explain(path)))
        })?;
        parse(&self.query, &located, &self.options)
    }

    fn refusal(&self, old: &LoadedDocument, why: impl std::fmt::Display) -> Error {
        let label = self.query.collection.label(old.stored.id());
        Error::Refused(format!("cannot update {label}: {why}"))
    }
}
