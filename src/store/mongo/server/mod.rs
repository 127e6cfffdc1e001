//! Sends commands, as raw BSON, inside a transaction or outside one.
//!
//! The driver neither retries a raw command nor adds a concern to it, so both are done here.

pub mod codes;
mod concerns;
mod connect;
mod cursor;
mod refusal;
mod url;

use std::future::Future;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bson::Document;
use mongodb::ClientSession;
use mongodb::options::SelectionCriteria;
use tokio::sync::Mutex;

pub use self::concerns::{Acknowledgement, CONCERN_TIMEOUT, Reading};
pub use self::refusal::{Answer, Refusal, refused_place, write_errors, written_count};
use crate::Result;
use crate::schema::Concerns;
pub(crate) use crate::store::uncancellable;
use crate::value::{Builder, Value};

/// The pauses before each further try of a command that was interrupted.
const RETRY_DELAYS_MS: [u64; 4] = [0, 20, 200, 1000];

/// A transaction's session. Empty once the transaction has ended.
pub type Session = Arc<Mutex<Option<ClientSession>>>;

#[derive(Clone)]
pub struct Server {
    pub database: mongodb::Database,
    /// Names the server in messages, without credentials.
    name: Arc<str>,
    /// As opposed to one that the program lent us.
    owns_client: bool,
    /// It is a replica set or a sharded cluster, and so has transactions and rollbacks.
    pub is_replicated: bool,
    /// It is a sharded cluster's `mongos`.
    pub is_router: bool,
    pub session: Option<Session>,
    /// In a transaction, the code with which the server first said that it is over.
    pub first_abort: Arc<OnceLock<i32>>,
}

/// The concern that a command carries, unless it runs in a transaction, which has its own.
#[derive(Clone)]
enum Concern {
    None,
    Read(Value),
    Write(Value),
}

impl Server {
    pub fn outside_transaction(&self) -> Server {
        Server {
            session: None,
            ..self.clone()
        }
    }

    /// Another database on the same server.
    pub fn on_database(&self, name: &str) -> Server {
        Server {
            database: self.database.client().database(name),
            ..self.outside_transaction()
        }
    }

    pub async fn is_in_transaction(&self) -> bool {
        match &self.session {
            Some(session) => session.lock().await.is_some(),
            None => false,
        }
    }

    /// Sends a command once.
    async fn send(
        &self,
        command: Builder,
        concern: Concern,
        member: SelectionCriteria,
    ) -> Answer<Document> {
        let database = self.database.clone();
        let session = self.session.clone();

        let sending = uncancellable(async move {
            if let Some(session) = session
                && let Some(session) = session.lock().await.as_mut()
            {
                return database
                    .run_raw_command(command.finish().into_raw())
                    .session(session)
                    .await;
            }

            let command = match concern {
                Concern::None => command,
                Concern::Read(concern) => command.with("readConcern", concern),
                Concern::Write(concern) => command.with("writeConcern", concern),
            };
            database
                .run_raw_command(command.finish().into_raw())
                .selection_criteria(member)
                .await
        });
        Ok(sending.await?)
    }

    /// For work that does no harm when it runs twice. An interruption ends a transaction, so there
    /// it is not tried again.
    async fn retrying<T, F>(&self, mut attempt: impl FnMut() -> F) -> Answer<T>
    where
        F: Future<Output = Answer<T>>,
    {
        for delay in RETRY_DELAYS_MS {
            match attempt().await {
                Err(refusal) if refusal.is_interruption && !self.is_in_transaction().await => {
                    tokio::time::sleep(Duration::from_millis(delay)).await;
                }
                answer => return answer,
            }
        }
        attempt().await
    }

    /// Sends a write once. The reply may hold write errors, or an unmet write concern.
    pub async fn write_once(
        &self,
        command: Builder,
        acknowledgement: &Acknowledgement,
    ) -> Answer<Document> {
        let concern = Concern::Write(acknowledgement.write_concern.clone());
        self.send(command, concern, concerns::primary()).await
    }

    /// A write of our own records that does no harm when it runs twice. It is always durable.
    /// Duplicate keys are left in the reply; any other write error fails it.
    pub async fn write_repeatably(&self, command: Builder) -> Answer<Document> {
        self.retrying(|| self.write_durably(command.clone())).await
    }

    async fn write_durably(&self, command: Builder) -> Answer<Document> {
        let acknowledgement = self.durable_acknowledgement();
        let reply = self.write_once(command, &acknowledgement).await?;

        for error in write_errors(&reply).chain(reply.get_document("writeConcernError")) {
            let refusal = Refusal::from_reply(error);
            if refusal.code != Some(codes::DUPLICATE_KEY) {
                return Err(refusal);
            }
        }
        Ok(reply)
    }

    /// [`write_repeatably`](Self::write_repeatably), with a failure in our words.
    pub async fn write(&self, command: Builder) -> Result<Document> {
        self.write_repeatably(command)
            .await
            .map_err(|refusal| self.explain(refusal))
    }

    /// The same for statements that must all succeed: a duplicate key, which stops the rest, fails it.
    pub async fn write_all(&self, command: Builder) -> Result<()> {
        let reply = self.write(command).await?;
        match write_errors(&reply).next() {
            Some(error) => Err(self.explain(Refusal::from_reply(error))),
            None => Ok(()),
        }
    }

    /// A read whose answer is one document.
    pub async fn ask(&self, command: Builder, reading: Reading) -> Result<Document> {
        let route = self.route(reading);
        let concern = route.read_concern.map_or(Concern::None, Concern::Read);
        self.ask_member(command, concern, route.member).await
    }

    /// A question about a plan, which takes no read concern. It goes to the member that a query
    /// under `concerns` would.
    pub async fn ask_about(&self, command: Builder, concerns: Concerns) -> Result<Document> {
        let route = self.route(Reading::Asked(concerns));
        self.ask_member(command, Concern::None, route.member).await
    }

    async fn ask_member(
        &self,
        command: Builder,
        concern: Concern,
        member: SelectionCriteria,
    ) -> Result<Document> {
        self.retrying(|| self.send(command.clone(), concern.clone(), member.clone()))
            .await
            .map_err(|refusal| self.explain(refusal))
    }
}
