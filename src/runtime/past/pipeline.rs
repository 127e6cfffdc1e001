//! Pipelines on the past. They run here, on both stores, over documents rebuilt as they were.

use std::ops::ControlFlow;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::{mpsc, oneshot};

use super::as_of::{Shape, select_as_of, unsupported_in_the_past};
use super::rebuild::Sought;
use crate::query::{Context, Filter, PathsRead, Pipeline, Source, Visit, paths_read};
use crate::runtime::context::CollectionContext;
use crate::schema::Migration;
use crate::store::{Batches, Select};
use crate::value::{Builder, Path, Value, index_of};
use crate::{Error, Result};

const RESULTS_IN_A_BATCH: usize = 256;
/// Stands for the documents that the pipeline begins with. No join can give this name.
const OWN: &str = "";

pub(crate) async fn aggregate_as_of(
    collection: CollectionContext,
    moment: i64,
    stages: &[Value],
    context: &Context,
) -> Result<Batches<bson::Document>> {
    let pipeline = Pipeline::parse(stages, context).map_err(unsupported_in_the_past)?;

    // A pipeline pulls documents in the middle of its work, so it has a thread that may wait. The
    // reading is done by this task: if the caller hangs up, the thread's next read fails and it ends.
    let (reads, mut asked) = mpsc::unbounded_channel();
    let past = Past {
        paths: paths_read(stages, OWN),
        collection,
        moment,
        reads,
    };
    let running = tokio::task::spawn_blocking(move || pipeline.run(&past, OWN));
    while let Some(read) = asked.recv().await {
        read.await;
    }

    let results = match running.await.map_err(|failure| failure.try_into_panic()) {
        Ok(results) => results?,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => return Err(abandoned()),
    };

    // Decoded documents are several times larger, so only a batch is decoded at a time.
    let decoded = stream::iter(results).map(|result| result.view().to_document());
    Ok(decoded.chunks(RESULTS_IN_A_BATCH).map(Ok).boxed())
}

fn abandoned() -> Error {
    Error::Refused("the pipeline was cancelled".into())
}

struct Past {
    collection: CollectionContext,
    moment: i64,
    paths: PathsRead,
    reads: mpsc::UnboundedSender<BoxFuture<'static, ()>>,
}

impl Past {
    fn wait<T: Send + 'static>(
        &self,
        read: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let read = read.map(|outcome| drop(reply.send(outcome)));
        self.reads.send(read.boxed()).map_err(|_| abandoned())?;
        answer.blocking_recv().map_err(|_| abandoned())?
    }

    /// History is kept by type, so only a collection that a type is stored in has a past.
    fn collection_named(&self, name: &str) -> Result<CollectionContext> {
        let own = &self.collection;
        if name == OWN {
            return Ok(own.clone());
        }
        if name == own.name() {
            // A join sees the whole family, whichever of its types the pipeline began with.
            let root = own
                .db()
                .collection_of(own.model().family_of(own.schema().id));
            return Ok(own.as_type(root.schema().clone()));
        }

        let stored_there = self
            .collection
            .db()
            .root_collections()
            .into_iter()
            .find(|other| other.name() == name);
        stored_there.ok_or_else(|| {
            Error::Usage(format!(
                "no type is stored in the collection `{name}`, so its past is not known"
            ))
        })
    }
}

impl Source for Past {
    type Error = Error;

    fn scan(&self, name: &str, filter: &Filter, visit: Visit<'_, Error>) -> Result<()> {
        let collection = self.collection_named(name)?;
        let sought = Sought::LiveAt(self.moment);
        let paths: Vec<&Path> = self.paths.get(name).into_iter().flatten().collect();
        let shape = shape_for(&collection, &paths);
        let clauses = Value::list([filter.outline().view(), naming(&paths).view()]);
        let select = Select {
            filter: Some(Builder::doc().with("$and", clauses).finish()),
            ..Select::default()
        };
        let mut batches =
            self.wait(async move { select_as_of(&collection, sought, select, shape).await })?;

        loop {
            let (batch, rest) =
                self.wait(async move { Ok((batches.try_next().await?, batches)) })?;
            let Some(batch) = batch else { return Ok(()) };
            for document in batch {
                let fields = document.fields.view();
                if filter.matches(fields)? && visit(fields)? == ControlFlow::Break(()) {
                    return Ok(());
                }
            }
            batches = rest;
        }
    }
}

/// A filter that every document matches, and that depends on these paths. A query of the past is
/// refused if history lacks a value that it depends on, and its paths tell which names it means.
fn naming(paths: &[&Path]) -> Value {
    let mut terms = Builder::list();
    terms.push(Value::from(true).view());
    for path in paths {
        // Within a reference, which starts with `$id` or `$ref`, there is nothing more to know.
        let parts = path.parts().iter();
        let plain = parts.take_while(|part| !part.is_empty() && !part.contains(['$', '.']));
        let tail: String = plain.map(|part| format!(".{part}")).collect();
        if path.is_root() || !tail.is_empty() {
            terms.push(Value::from(&*format!("$$ROOT{tail}")).view());
        }
    }
    let always = Builder::doc().with("$or", terms);
    Builder::doc().with("$expr", always).finish()
}

/// Documents come as they were, unless the pipeline reads what a migration has since written.
fn shape_for(collection: &CollectionContext, paths: &[&Path]) -> Shape {
    let is_read = |written: &Path| {
        paths.iter().any(|path| {
            let keys = path.parts().iter().filter(|part| index_of(part).is_none());
            keys.collect::<Path>().overlaps(written)
        })
    };
    let mut migrations = collection.schema().def().migrations_after(1);
    let needs_migrating = migrations.any(|step| match step {
        Migration::Rename { to: path, .. }
        | Migration::Set(path, _)
        | Migration::Convert(path, _) => is_read(path),
        Migration::Unset(_) => false,
        Migration::Call(..) => !paths.is_empty(),
    });

    if needs_migrating {
        Shape::Today(Vec::new())
    } else {
        Shape::AsTheyWere
    }
}
