//! One set of random documents, and the queries that are asked of it.

use coconut::bson::{Bson, Document, doc};
use coconut::{Collation, Database, Query, Schemas};

use super::generate::{EXTREME_FIELD, FOREIGN_COLLECTION, Generator, UNORDERED_FIELD};
use super::oracle::Oracle;
use super::tally::{Tally, first_difference};
use crate::support::TestResult;

/// Each type is stored under its own name. `edited` is the one that updates change.
pub const UNINDEXED: &str = "{main: any, other: any, edited: any}";

pub struct Data {
    depth: u32,
    main: Vec<Document>,
    foreign: Vec<Document>,
}

impl Data {
    pub fn new(generator: &mut Generator, seed: u64) -> Data {
        let depth = [0, 1, 2, 2, 3][seed as usize % 5];
        // Among many documents, one nearly always makes a compound sort fail.
        let count = if seed.is_multiple_of(3) { 20 } else { 6 };
        let main = (0..count).map(|id| generator.document(id, depth)).collect();
        let foreign = (0..4)
            .map(|id| generator.document(id, depth.min(2)))
            .collect();
        Data {
            depth,
            main,
            foreign,
        }
    }

    /// Schemas with random indexes, less those that cannot hold these documents' parallel lists.
    pub async fn indexed_schemas(&self, generator: &mut Generator) -> TestResult<Schemas> {
        let schemas = |indexes: &[Document]| {
            let open =
                |indexes: Vec<Document>| doc! { "dict": {}, "extra": "any", "indexes": indexes };
            Schemas::from_value(doc! {
                "main": open(indexes.iter().map(|keys| doc! { "keys": keys }).collect()),
                "other": "any",
                "edited": open(["a", "b", "n"].map(|path| doc! { "keys": { path: 1 } }).into()),
            })
        };
        let mut indexes = vec![doc! { "a": 1 }, doc! { "b": -1 }];
        for place in 0..6 {
            let keys = if place % 2 == 0 {
                generator.sort()
            } else {
                generator.index()
            };
            let Ok(alone) = schemas(std::slice::from_ref(&keys)) else {
                continue;
            };
            let trial = Database::open(":memory:", alone).await?;
            if !indexes.contains(&keys)
                && trial
                    .collection("main")?
                    .create_many(self.main.clone())
                    .await
                    .is_ok()
            {
                indexes.push(keys);
            }
        }
        Ok(schemas(&indexes)?)
    }
}

pub struct Round<'a> {
    pub generator: Generator,
    pub db: &'a Database,
    pub oracle: &'a Oracle,
    pub tally: &'a mut Tally,
}

impl Round<'_> {
    pub async fn play(mut self, data: &Data) -> TestResult {
        self.fill("main", &data.main).await?;
        self.fill(FOREIGN_COLLECTION, &data.foreign).await?;
        for turn in 0..25 {
            for _ in 0..3 {
                self.filter(turn % 8 == 0).await?;
            }
            self.sort(turn).await?;
            self.projection().await?;
            self.pipeline().await?;
            self.update(data.depth).await?;
            self.count().await?;
        }
        Ok(())
    }

    async fn fill(&self, name: &str, documents: &[Document]) -> TestResult {
        let collection = self.db.collection(name)?;
        collection.delete_many(doc! {}).await?;
        collection.create_many(documents.to_vec()).await?;
        Ok(self.oracle.fill(name, documents).await?)
    }

    async fn filter(&mut self, ignores_case: bool) -> TestResult {
        let filter = self.generator.filter();
        let mut query = self.db.collection("main")?.find(filter.clone());
        let mut command = doc! { "find": "main", "filter": filter };
        if ignores_case {
            query = query.collation(Collation::case_insensitive());
            command.insert("collation", doc! { "locale": "en", "strength": 2 });
        }
        let by_id = |mut rows: Vec<Document>| {
            rows.sort_by_key(|row| row.get_i32("_id").ok());
            rows
        };
        let theirs = self.oracle.rows(command.clone()).await;
        self.tally.record(
            "filter",
            &command,
            rows(query).await.map(by_id),
            theirs.map(by_id),
        );
        Ok(())
    }

    async fn sort(&mut self, turn: u32) -> TestResult {
        let filter = if turn.is_multiple_of(2) {
            self.generator.filter()
        } else {
            doc! {}
        };
        let (sort, skip, limit) = (self.generator.sort(), turn % 3, 1 + turn);
        let query = self
            .db
            .collection("main")?
            .find(filter.clone())
            .sort(sort.clone());
        let command =
            doc! { "find": "main", "filter": filter, "sort": sort, "skip": skip, "limit": limit };
        let ours = rows(query.skip(skip.into()).limit(limit.into())).await;
        self.tally.record(
            "sort",
            &command,
            ours,
            self.oracle.rows(command.clone()).await,
        );
        Ok(())
    }

    async fn projection(&mut self) -> TestResult {
        let projection = self.generator.projection();
        let query = self
            .db
            .collection("main")?
            .all()
            .sort(doc! { "_id": 1 })
            .project(projection.clone());
        let command = doc! { "find": "main", "sort": { "_id": 1 }, "projection": projection };
        self.tally.record(
            "projection",
            &command,
            rows(query).await,
            self.oracle.rows(command.clone()).await,
        );
        Ok(())
    }

    async fn count(&mut self) -> TestResult {
        let filter = self.generator.filter();
        let ours = self
            .db
            .collection("main")?
            .find(filter.clone())
            .count()
            .await;
        let ours = ours.map(|count| vec![doc! { "n": count as i32 }]);
        let command = doc! { "count": "main", "query": &filter };
        let theirs = self
            .oracle
            .command(command.clone())
            .await
            .map(|reply| vec![doc! { "n": reply.get("n") }]);
        let differs = matches!((&ours, &theirs), (Ok(ours), Ok(theirs)) if ours != theirs);
        if differs && self.oracle.major_version >= 8 {
            // From 8.0 the server's two ways to count can disagree. Ours must be one of them.
            let by_pipeline = self.oracle.count_by_pipeline("main", filter).await;
            self.tally
                .record("count, by pipeline", &command, ours, by_pipeline);
        } else {
            self.tally.record("count", &command, ours, theirs);
        }
        Ok(())
    }

    async fn pipeline(&mut self) -> TestResult {
        let stages = self.generator.pipeline();
        let ours = self
            .db
            .collection("main")?
            .aggregate(stages.clone())
            .all()
            .await;
        let command =
            doc! { "aggregate": "main", "pipeline": &stages, "cursor": { "batchSize": 100_000 } };
        let theirs = self.oracle.rows(command.clone()).await;
        let settle = |rows| settled(&stages, rows);
        let (ours, theirs) = (ours.map(settle), theirs.map(settle));
        if let (Ok(ours), Ok(theirs)) = (&ours, &theirs)
            && first_difference(ours, theirs).is_some()
        {
            // The server can contradict itself: it moves stages past each other, and keeps invisible
            // holes in projected lists. Then ours must be its answer to one stage at a time.
            let stepwise = self
                .oracle
                .one_stage_at_a_time("main", &stages)
                .await
                .map(settle);
            self.tally.record(
                "pipeline, a stage at a time",
                &command,
                Ok(ours.clone()),
                stepwise,
            );
            return Ok(());
        }
        self.tally.record("pipeline", &command, ours, theirs);
        Ok(())
    }

    async fn update(&mut self, depth: u32) -> TestResult {
        let (update, document) = (self.generator.update(), self.generator.document(1, depth));
        self.fill("edited", std::slice::from_ref(&document)).await?;
        let edited = self.db.collection("edited")?;
        let action = edited.update_many(update.filter.clone(), update.update.clone());
        let ours = match action
            .array_filters(update.array_filters.clone())
            .upsert()
            .await
        {
            Ok(_) => rows(edited.all().sort(doc! { "_id": 1 })).await,
            Err(error) => Err(error),
        };
        // A later upsert would revive this id, and so give an equal number this one's type.
        for id in ours.iter().flatten().filter_map(|row| row.get("_id")) {
            if !matches!(id, Bson::ObjectId(_) | Bson::Int32(1)) {
                edited.purge(id.clone()).await?;
            }
        }
        let theirs = self.oracle.upsert("edited", &update).await;
        // From 7.0 the server puts the fields that an upsert takes from its filter in another order.
        let has_own_order = self.oracle.major_version >= 7;
        let without_new_ids = |mut rows: Vec<Document>| {
            for row in rows
                .iter_mut()
                .filter(|row| row.get_object_id("_id").is_ok())
            {
                row.insert("_id", "new");
                if has_own_order {
                    *row = with_sorted_keys(std::mem::take(row));
                }
            }
            rows
        };
        let case = doc! { "q": update.filter, "u": update.update, "arrayFilters": update.array_filters, "on": document };
        self.tally.record(
            "update",
            &case,
            ours.map(without_new_ids),
            theirs.map(without_new_ids),
        );
        Ok(())
    }
}

pub async fn rows(query: Query) -> coconut::Result<Vec<Document>> {
    query
        .await?
        .iter()
        .map(coconut::Document::to_document)
        .collect()
}

/// Takes out of a pipeline's results what MongoDB leaves undefined.
fn settled(stages: &[Document], mut rows: Vec<Document>) -> Vec<Document> {
    let has = |name: &str| stages.iter().any(|stage| stage.contains_key(name));
    if has("$project") && (has("$lookup") || has("$addFields")) {
        rows = rows.into_iter().map(with_sorted_keys).collect();
    }
    if has("$group") {
        for row in &mut rows {
            if let Ok(items) = row.get_array_mut(UNORDERED_FIELD) {
                items.sort_by_cached_key(|item| format!("{item:?}"));
            }
            if let Some(extreme) = row.get_mut(EXTREME_FIELD) {
                widen_numbers(extreme);
            }
        }
        rows.sort_by_cached_key(|row| row.to_vec().unwrap());
    }
    rows
}

fn with_sorted_keys(document: Document) -> Document {
    fn inside(value: Bson) -> Bson {
        match value {
            Bson::Document(fields) => with_sorted_keys(fields).into(),
            Bson::Array(items) => items.into_iter().map(inside).collect(),
            other => other,
        }
    }
    let mut fields: Vec<_> = document
        .into_iter()
        .map(|(key, value)| (key, inside(value)))
        .collect();
    fields.sort_by(|left, right| left.0.cmp(&right.0));
    fields.into_iter().collect()
}

/// Makes equal numbers of different types, and the two zeros, one and the same double.
fn widen_numbers(value: &mut Bson) {
    let number = match value {
        Bson::Document(fields) => {
            return fields
                .iter_mut()
                .for_each(|(_, inner)| widen_numbers(inner));
        }
        Bson::Array(items) => return items.iter_mut().for_each(widen_numbers),
        Bson::Int32(number) => f64::from(*number),
        Bson::Int64(number) => *number as f64,
        Bson::Double(number) => *number,
        Bson::Decimal128(number) => number.to_string().parse().unwrap(),
        _ => return,
    };
    *value = Bson::Double(number + 0.0);
}
