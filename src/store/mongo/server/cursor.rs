//! Reads whose answer is a cursor. Batches stay raw BSON until a reader takes what it needs of them.

use futures_util::{StreamExt, stream};
use mongodb::raw_batch_cursor::{RawBatch, RawBatchCursor, SessionRawBatchCursor};

use super::{Answer, Reading, Refusal, Server, Session, uncancellable};
use crate::Result;
use crate::store::{Batches, gather};
use crate::value::{Builder, Tag, View};

/// A cursor dies after 30 idle minutes, so a batch must not take that long to use.
const CURSOR_BATCH: u32 = 4096;

/// Makes what a caller wants of one document in a batch.
type Reader<T> = fn(View<'_>) -> Result<T>;

enum Cursor {
    Plain(RawBatchCursor),
    InSession(SessionRawBatchCursor, Session),
}

impl Cursor {
    /// Takes the cursor and gives it back, since the future may have to run on without its caller.
    async fn advance(mut self) -> (Cursor, Answer<Option<RawBatch>>) {
        let batch = self.next_batch().await;
        (self, batch)
    }

    async fn next_batch(&mut self) -> Answer<Option<RawBatch>> {
        match self {
            Cursor::Plain(cursor) => Ok(cursor.next().await.transpose()?),
            Cursor::InSession(cursor, session) => match session.lock().await.as_mut() {
                Some(session) => Ok(cursor.stream(session).next().await.transpose()?),
                None => Err(Refusal::lasting("a stream outlived its transaction")),
            },
        }
    }
}

impl Server {
    /// Runs `command`, and gives what `read` makes of each document, a batch at a time.
    pub async fn cursor<T: Send + 'static>(
        &self,
        command: Builder,
        reading: Reading,
        read: Reader<T>,
    ) -> Result<Batches<T>> {
        let cursor = self
            .retrying(|| self.open_cursor(command.clone(), reading))
            .await
            .map_err(|refusal| self.explain(refusal))?;

        let start = (self.clone(), cursor);
        let batches = stream::try_unfold(start, move |(server, cursor)| async move {
            let (cursor, batch) = uncancellable(cursor.advance()).await;
            let Some(batch) = batch.map_err(|refusal| server.explain(refusal))? else {
                return Ok(None);
            };
            let items = server.read_batch(&batch, read)?;
            Ok(Some((items, (server, cursor))))
        });
        Ok(batches.boxed())
    }

    /// The same for an answer that is short enough to hold whole.
    pub async fn all<T: Send + 'static>(
        &self,
        command: Builder,
        reading: Reading,
        read: Reader<T>,
    ) -> Result<Vec<T>> {
        gather(self.cursor(command, reading, read).await?).await
    }

    fn read_batch<T>(&self, batch: &RawBatch, read: Reader<T>) -> Result<Vec<T>> {
        let documents = batch
            .doc_slices()
            .map_err(|error| self.explain(error.into()))?;
        let documents = View {
            tag: Tag::Array,
            bytes: documents.as_bytes(),
        };
        documents.items().map(read).collect()
    }

    async fn open_cursor(&self, mut command: Builder, reading: Reading) -> Answer<Cursor> {
        let route = self.route(reading);
        let database = self.database.clone();
        let session = self.session.clone();

        uncancellable(async move {
            // A transaction reads its own snapshot on the primary, and allows no other route.
            if let Some(shared) = session
                && let Some(session) = shared.clone().lock().await.as_mut()
            {
                let cursor = database
                    .run_raw_cursor_command(command.finish().into_raw())
                    .batch_size(CURSOR_BATCH)
                    .session(session)
                    .batch()
                    .await?;
                return Ok(Cursor::InSession(cursor, shared));
            }

            if let Some(concern) = route.read_concern {
                command = command.with("readConcern", concern);
            }
            let cursor = database
                .run_raw_cursor_command(command.finish().into_raw())
                .batch_size(CURSOR_BATCH)
                .selection_criteria(route.member)
                .batch()
                .await?;
            Ok(Cursor::Plain(cursor))
        })
        .await
    }
}
