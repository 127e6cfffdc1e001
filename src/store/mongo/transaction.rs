//! Begins and ends a transaction. In between it is a [`Mongo`] whose server has a session.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mongodb::error::UNKNOWN_TRANSACTION_COMMIT_RESULT;
use mongodb::options::{Acknowledgment, ReadConcern, ReadPreference, WriteConcern};
use mongodb::{Client, ClientSession};
use tokio::sync::Mutex;

use super::Mongo;
use super::server::{Answer, CONCERN_TIMEOUT, Refusal, Server, uncancellable};
use crate::store::Ending;
use crate::{Error, Result};

/// How long to go on asking whether a commit went through; an election takes about 12 seconds.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// Held through each write of a transaction, so that it cannot end between a change and its revision.
/// It keeps the error of a write that failed, after which the transaction must not commit.
pub(super) type WriteGate = Mutex<Option<Error>>;

pub(super) async fn begin(store: &Mongo) -> Result<Mongo> {
    // A copier that met this transaction's writes would be held up until it ends, and with it every
    // writer that waits for the copier. If this fails, the transaction takes those revisions over.
    let _ = store.copier.flush().await;

    let client = store.server.database.client().clone();
    let session = uncancellable(start_session(client))
        .await
        .map_err(|refusal| store.server.explain(refusal))?;

    let mut transaction = store.clone();
    transaction.server.session = Some(Arc::new(Mutex::new(Some(session))));
    transaction.server.first_abort = Arc::default();
    transaction.write_gate = Arc::default();
    Ok(transaction)
}

async fn start_session(client: Client) -> Answer<ClientSession> {
    let majority = WriteConcern::builder()
        .w(Acknowledgment::Majority)
        .w_timeout(CONCERN_TIMEOUT)
        .build();
    let mut session = client.start_session().await?;
    session
        .start_transaction()
        .read_concern(ReadConcern::snapshot())
        .write_concern(majority)
        .selection_criteria(ReadPreference::Primary.into())
        .await?;
    Ok(session)
}

pub(super) async fn finish(store: &Mongo, ending: Ending) -> Result<()> {
    let Some(shared) = store.server.session.clone() else {
        return Ok(());
    };
    let store = store.clone();

    uncancellable(async move {
        // The gate first: a write that is under way still needs the session for its revisions.
        let mut failure = store.write_gate.lock().await;
        let Some(mut session) = shared.lock().await.take() else {
            return Ok(());
        };
        if ending == Ending::Commit && failure.is_none() {
            return commit(&store.server, &mut session).await;
        }

        // The server aborts it by itself if this does not arrive.
        let _ = session.abort_transaction().await;
        match failure.take() {
            Some(error) if ending == Ending::Commit => Err(error),
            _ => Ok(()),
        }
    })
    .await
}

/// Committing again is how the server is asked what became of an earlier try.
async fn commit(server: &Server, session: &mut ClientSession) -> Result<()> {
    let started = Instant::now();
    let mut was_in_doubt = false;
    while let Err(error) = session.commit_transaction().await {
        let is_in_doubt = error.contains_label(UNKNOWN_TRANSACTION_COMMIT_RESULT);
        let mut refusal = Refusal::from(error);

        // "Transient" is the server's word that it aborted, which also ends an earlier doubt.
        let is_aborted = refusal.is_transient || !(is_in_doubt || was_in_doubt);
        if is_aborted {
            refusal.is_interruption = false;
            return Err(server.explain(refusal));
        }
        if !is_in_doubt || started.elapsed() > PATIENCE {
            return Err(server.unknown_outcome(&refusal));
        }

        was_in_doubt = true;
        tokio::time::sleep(RETRY_DELAY).await;
    }
    Ok(())
}
