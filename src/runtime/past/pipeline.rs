//! Pipelines on the past. They run here, on both stores, over documents rebuilt as they were.

use std::ops::ControlFlow;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::{mpsc, oneshot};

use super::as_of::{Shape, select_as_of, unsupported_in_the_past};
use crate::query::{Context, Filter, Pipeline, Source, Visit};
use crate::runtime::context::CollectionContext;
use crate::store::{Batches, Select};
use crate::value::Value;
use crate::{Error, Result};

const RESULTS_IN_A_BATCH: usize = 256;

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
        collection,
        moment,
        reads,
    };
    let running =
        tokio::task::spawn_blocking(move || pipeline.run(&past, &past.collection.target().name));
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
        let is_root = self.collection.schema().parent_name().is_none();
        if is_root && *self.collection.target().name == *name {
            return Ok(self.collection.clone());
        }
        let stored_there = self
            .collection
            .db()
            .root_collections()
            .into_iter()
            .find(|other| *other.target().name == *name);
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
        let moment = self.moment;
        let select = Select {
            filter: Some(filter.outline()),
            ..Select::default()
        };
        let mut batches = self.wait(async move {
            select_as_of(&collection, moment, select, Shape::AsTheyWere).await
        })?;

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
