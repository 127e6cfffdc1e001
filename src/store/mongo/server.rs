//! Sends commands, as raw BSON, and says in our words what went wrong.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bson::Document;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use mongodb::error::{ErrorKind, TRANSIENT_TRANSACTION_ERROR};
use mongodb::options::{
    Acknowledgment, ClientOptions, ReadPreference as Preference, SelectionCriteria,
};
use mongodb::raw_batch_cursor::{RawBatch, RawBatchCursor, SessionRawBatchCursor};
use mongodb::{Client, ClientSession};
use tokio::sync::Mutex;

use crate::schema::{Concerns, ReadConcern, ReadPreference, WriteConcern};
use crate::store::Batches;
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

/// MongoDB 6.0.
const OLDEST_WIRE_VERSION: i32 = 17;
pub(super) const DUPLICATE_KEY: i32 = 11000;
/// How long a write waits for other members, unless the URL or the schema says.
pub(super) const CONCERN_TIMEOUT: Duration = Duration::from_secs(10);
/// A cursor dies after 30 idle minutes, so a batch must not take that long to use.
const CURSOR_BATCH: u32 = 4096;
/// The server stepped down, shut down or lost touch with its peers. The command may have run.
const INTERRUPTIONS: [i32; 14] = [
    6, 7, 89, 91, 134, 189, 262, 9001, 10107, 11600, 11601, 11602, 13435, 13436,
];

/// Empty once its transaction has ended.
pub(super) type Session = Arc<Mutex<Option<ClientSession>>>;

#[derive(Clone)]
pub(super) struct Server {
    pub database: mongodb::Database,
    /// Names the server in messages, without credentials.
    name: Arc<str>,
    /// As opposed to one that the program lent us.
    owns_client: bool,
    pub is_replicated: bool,
    pub session: Option<Session>,
}

/// The driver's futures must not be dropped midway. If ours is, the driver's runs on in a task.
pub(super) struct Uncancellable<T: Send + 'static>(Option<BoxFuture<'static, T>>);

pub(super) fn uncancellable<T: Send>(
    future: impl Future<Output = T> + Send + 'static,
) -> Uncancellable<T> {
    Uncancellable(Some(future.boxed()))
}

impl<T: Send> Future for Uncancellable<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(mut future) = self.0.take() else {
            return Poll::Pending;
        };
        let polled = future.as_mut().poll(context);
        self.0 = polled.is_pending().then_some(future);
        polled
    }
}

impl<T: Send> Drop for Uncancellable<T> {
    fn drop(&mut self) {
        if let (Some(future), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(future);
        }
    }
}

/// A command that failed, before it is worded for the user.
#[derive(Debug, Clone)]
pub(super) struct Refusal {
    pub code: Option<i32>,
    pub message: String,
    /// The command may have run, and is worth sending again.
    pub is_interruption: bool,
    /// The transaction that it was part of is worth running again.
    pub is_transient: bool,
}

impl Refusal {
    /// From an item of `writeErrors`, or a `writeConcernError`.
    pub fn from_reply(error: &Document) -> Refusal {
        let code = error.get_i32("code").ok();
        let message = error
            .get_str("errmsg")
            .unwrap_or("no reason given")
            .to_owned();
        Refusal {
            code,
            message,
            is_interruption: code.is_some_and(|code| INTERRUPTIONS.contains(&code)),
            is_transient: false,
        }
    }
}

impl From<mongodb::error::Error> for Refusal {
    fn from(error: mongodb::error::Error) -> Self {
        let (code, message, is_interruption) = match &*error.kind {
            ErrorKind::Command(failure) => (
                Some(failure.code),
                failure.message.clone(),
                INTERRUPTIONS.contains(&failure.code),
            ),
            ErrorKind::Io(_) | ErrorKind::ConnectionPoolCleared { .. } => (
                None,
                format!("the connection was lost: {}", error.kind),
                true,
            ),
            ErrorKind::ServerSelection { message, .. } => {
                let cause = message
                    .split("Error: Kind: ")
                    .nth(1)
                    .and_then(|rest| rest.split(", labels").next());
                (
                    None,
                    format!(
                        "no server answers ({})",
                        cause.unwrap_or("none is fit to take the command")
                    ),
                    false,
                )
            }
            ErrorKind::Shutdown => (None, "it is closed".into(), false),
            other => (None, other.to_string(), false),
        };
        Refusal {
            code,
            message,
            is_interruption,
            is_transient: error.contains_label(TRANSIENT_TRANSACTION_ERROR),
        }
    }
}

pub(super) type Answer<T> = std::result::Result<T, Refusal>;

/// `url` without its credentials and options, either of which may hold a password.
fn without_secrets(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    let (before_options, options) = rest.split_once('?').unwrap_or((rest, ""));
    if options.contains('@') {
        return format!("{scheme}://…");
    }
    format!(
        "{scheme}://{}",
        before_options.rsplit('@').next().unwrap_or_default()
    )
}

impl Server {
    pub async fn connect(url: &str) -> Result<Server> {
        // The driver's words about a malformed URL may quote any part of it, so they are not passed on.
        let mut options = ClientOptions::parse(url).await.map_err(|error| match &*error.kind {
            ErrorKind::DnsResolve { .. } => Error::store(format!("{}: the host was not found in the DNS", without_secrets(url))),
            _ => Error::Usage("the MongoDB URL is malformed; it looks like mongodb://USER:PASSWORD@HOST:PORT/DATABASE, with any `:/?#[]@%` in the password percent-encoded".into()),
        })?;
        let name = without_secrets(url);
        options
            .server_selection_timeout
            .get_or_insert(Duration::from_secs(15));
        let database = options.default_database.clone().ok_or_else(|| {
            Error::Usage(format!(
                "{name} names no database; add /NAME after the host"
            ))
        })?;
        let client = Client::with_options(options)
            .map_err(|error| Error::Usage(format!("{name}: {}", error.kind)))?;
        Ok(Server {
            owns_client: true,
            ..Self::on(client.database(&database), name).await?
        })
    }

    pub async fn on(database: mongodb::Database, name: String) -> Result<Server> {
        let mut server = Server {
            database,
            name: name.into(),
            owns_client: false,
            is_replicated: false,
            session: None,
        };
        let hello = server
            .ask(Builder::doc().with("hello", 1), Concerns::default())
            .await?;
        if hello
            .get_i32("maxWireVersion")
            .is_ok_and(|version| version < OLDEST_WIRE_VERSION)
        {
            return Err(Error::store(format!(
                "{} is older than MongoDB 6.0",
                server.name
            )));
        }
        server.is_replicated = hello.contains_key("setName")
            || hello.get_str("msg").is_ok_and(|role| role == "isdbgrid");
        Ok(server)
    }

    /// A client that is only dropped says goodbye in a task, which panics if the runtime ends under it.
    pub async fn disconnect(&self) {
        if self.owns_client {
            let goodbye = self
                .database
                .client()
                .clone()
                .shutdown()
                .immediate(true)
                .into_future();
            let _ = tokio::time::timeout(Duration::from_secs(2), uncancellable(goodbye)).await;
        }
    }

    pub fn outside_transaction(&self) -> Server {
        Server {
            session: None,
            ..self.clone()
        }
    }

    pub async fn is_in_transaction(&self) -> bool {
        match &self.session {
            Some(session) => session.lock().await.is_some(),
            None => false,
        }
    }

    pub fn explain(&self, refusal: Refusal) -> Error {
        match refusal.code {
            // TransactionTooLargeForCache.
            Some(388) => Error::Unsupported(format!(
                "{}: the work is too large for one transaction",
                self.name
            )),
            // Faults of the server, numbered among those below.
            Some(46841 | 56846 | 91331 | 10045600) => {
                Error::store(format!("{}: {}", self.name, refusal.message))
            }
            // BadValue, FailedToParse, TypeMismatch, and the codes that single checks of a query have.
            Some(2 | 9 | 14 | 168 | 15000..=99999 | 1_000_000..) if !refusal.is_transient => {
                Error::Usage(refusal.message)
            }
            _ => Error::Store {
                message: format!("{}: {}", self.name, refusal.message),
                is_transient: refusal.is_transient || refusal.is_interruption,
            },
        }
    }

    pub fn unknown_outcome(&self, refusal: &Refusal) -> Error {
        Error::unknown_outcome(format!("{}: {}", self.name, refusal.message))
    }

    /// The write concern to send, and whether its acknowledgement rules out a loss by crash or rollback.
    /// Unless something says otherwise, it does.
    pub fn write_concern(&self, asked: Option<WriteConcern>) -> (Value, bool) {
        let inherited = self.database.write_concern().cloned().unwrap_or_default();
        let (members, journal, timeout) = match asked {
            Some(asked) => (
                asked.members.map(|count| count.get().into()),
                asked.journal,
                asked.timeout,
            ),
            None => (inherited.w, inherited.journal, inherited.w_timeout),
        };
        let members = match members {
            Some(Acknowledgment::Nodes(count)) => Some(Value::int(count.max(1).into())),
            Some(Acknowledgment::Custom(tag)) => Some(tag.as_str().into()),
            _ => None,
        };
        let is_settling = if self.is_replicated {
            members.is_none()
        } else {
            journal != Some(false)
        };
        (
            self.concern(members, journal, timeout.unwrap_or(CONCERN_TIMEOUT)),
            is_settling,
        )
    }

    fn concern(&self, members: Option<Value>, journal: Option<bool>, timeout: Duration) -> Value {
        let members = members.unwrap_or_else(|| {
            if self.is_replicated {
                "majority".into()
            } else {
                1.into()
            }
        });
        // A majority's acknowledgement includes their journals. One server's does not.
        let journal = journal
            .or((!self.is_replicated).then_some(true))
            .map(Value::from);
        let concern = Builder::doc()
            .with("w", members)
            .with_some("j", journal.as_ref().map(Value::view));
        concern
            .with("wtimeout", Value::int(timeout.as_millis() as i64))
            .finish()
    }

    /// Sends a command once. `outside` holds the fields that a transaction does not allow.
    async fn send(
        &self,
        command: Builder,
        outside: Option<(&'static str, Value)>,
        criteria: Option<SelectionCriteria>,
    ) -> Answer<Document> {
        let (database, session) = (self.database.clone(), self.session.clone());
        let sending = async move {
            if let Some(session) = session
                && let Some(session) = session.lock().await.as_mut()
            {
                return database
                    .run_raw_command(command.finish().into_raw())
                    .session(session)
                    .await;
            }
            let command = outside
                .into_iter()
                .fold(command, |command, (key, value)| command.with(key, value));
            database
                .run_raw_command(command.finish().into_raw())
                .selection_criteria(criteria.unwrap_or(Preference::Primary.into()))
                .await
        };
        Ok(uncancellable(sending).await?)
    }

    pub async fn write_once(&self, command: Builder, concern: Value) -> Answer<Document> {
        self.send(command, Some(("writeConcern", concern)), None)
            .await
    }

    /// For work that does no harm when it runs twice.
    pub async fn retrying<T, F: Future<Output = Answer<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Answer<T> {
        for delay in [0, 20, 200, 1000] {
            match attempt().await {
                Err(refusal) if refusal.is_interruption && !self.is_in_transaction().await => {
                    tokio::time::sleep(Duration::from_millis(delay)).await
                }
                answer => return answer,
            }
        }
        attempt().await
    }

    /// A write of our own records that does no harm when it runs twice. It is always durable.
    /// Duplicate keys are left in the reply; any other write error fails it.
    pub async fn write_repeatably(&self, command: Builder) -> Answer<Document> {
        let concern = self.concern(None, None, 3 * CONCERN_TIMEOUT);
        let attempt = || async {
            let reply = self.write_once(command.clone(), concern.clone()).await?;
            let failure = write_errors(&reply)
                .chain(reply.get_document("writeConcernError"))
                .map(Refusal::from_reply)
                .find(|refusal| refusal.code != Some(DUPLICATE_KEY));
            failure.map_or(Ok(reply), Err)
        };
        self.retrying(attempt).await
    }

    pub async fn write(&self, command: Builder) -> Result<Document> {
        self.write_repeatably(command)
            .await
            .map_err(|refusal| self.explain(refusal))
    }

    /// For a read that sees only what a rollback cannot take away.
    pub fn durable_read(&self) -> Option<Concerns> {
        let (read, preference) = (Some(ReadConcern::Majority), Some(ReadPreference::Primary));
        self.is_replicated.then_some(Concerns {
            read,
            preference,
            write: None,
        })
    }

    fn reading(
        &self,
        concerns: Concerns,
    ) -> (Option<(&'static str, Value)>, Option<SelectionCriteria>) {
        let inherited = || {
            bson::serialize_to_vec(self.database.read_concern()?)
                .ok()
                .map(Value::doc)
        };
        let level = concerns
            .read
            .map(|level| Builder::doc().with("level", level.word()).finish())
            .or_else(inherited);
        let preference = concerns.preference.map(|preference| match preference {
            ReadPreference::Primary => Preference::Primary,
            ReadPreference::PrimaryPreferred => Preference::PrimaryPreferred { options: None },
            ReadPreference::Secondary => Preference::Secondary { options: None },
            ReadPreference::SecondaryPreferred => Preference::SecondaryPreferred { options: None },
            ReadPreference::Nearest => Preference::Nearest { options: None },
        });
        (
            level.map(|level| ("readConcern", level)),
            preference
                .map(Into::into)
                .or(self.database.selection_criteria().cloned()),
        )
    }

    /// A read whose answer is one document.
    pub async fn ask(&self, command: Builder, concerns: Concerns) -> Result<Document> {
        let (level, criteria) = self.reading(concerns);
        let takes_level = matches!(
            command.clone().finish().view().entries().next(),
            Some((b"distinct", _))
        );
        let level = level.filter(|_| takes_level);
        self.retrying(|| self.send(command.clone(), level.clone(), criteria.clone()))
            .await
            .map_err(|refusal| self.explain(refusal))
    }

    async fn open_cursor(&self, command: Builder, concerns: Option<Concerns>) -> Answer<Cursor> {
        let (level, criteria) = concerns
            .map(|concerns| self.reading(concerns))
            .unwrap_or_default();
        let (database, session) = (self.database.clone(), self.session.clone());
        let opening = async move {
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
            let command = level
                .into_iter()
                .fold(command, |command, (key, value)| command.with(key, value));
            let criteria = criteria.unwrap_or(Preference::Primary.into());
            Ok(Cursor::Plain(
                database
                    .run_raw_cursor_command(command.finish().into_raw())
                    .batch_size(CURSOR_BATCH)
                    .selection_criteria(criteria)
                    .batch()
                    .await?,
            ))
        };
        uncancellable(opening).await
    }

    /// A read whose answer is a cursor. Without `concerns` it runs on the primary, with no read concern.
    pub async fn cursor<T: Send + 'static>(
        &self,
        command: Builder,
        concerns: Option<Concerns>,
        read: fn(View<'_>) -> Result<T>,
    ) -> Result<Batches<T>> {
        let cursor = self
            .retrying(|| self.open_cursor(command.clone(), concerns))
            .await
            .map_err(|refusal| self.explain(refusal))?;
        Ok(
            stream::try_unfold((self.clone(), cursor), move |(server, cursor)| async move {
                let (cursor, batch) = uncancellable(cursor.advance()).await;
                let Some(batch) = batch.map_err(|refusal| server.explain(refusal))? else {
                    return Ok(None);
                };
                let documents = batch
                    .doc_slices()
                    .map_err(|error| server.explain(error.into()))?;
                let documents = View {
                    tag: crate::value::Tag::Array,
                    bytes: documents.as_bytes(),
                };
                Ok(Some((
                    documents.items().map(read).collect::<Result<_>>()?,
                    (server, cursor),
                )))
            })
            .boxed(),
        )
    }
}

pub(super) fn write_errors(reply: &Document) -> impl Iterator<Item = &Document> {
    reply
        .get_array("writeErrors")
        .into_iter()
        .flatten()
        .filter_map(bson::Bson::as_document)
}

enum Cursor {
    Plain(RawBatchCursor),
    InSession(SessionRawBatchCursor, Session),
}

impl Cursor {
    async fn advance(mut self) -> (Cursor, Answer<Option<RawBatch>>) {
        let batch = match &mut self {
            Cursor::Plain(cursor) => cursor.next().await.transpose().map_err(Refusal::from),
            Cursor::InSession(cursor, session) => match session.lock().await.as_mut() {
                Some(session) => cursor
                    .stream(session)
                    .next()
                    .await
                    .transpose()
                    .map_err(Refusal::from),
                None => Err(Refusal {
                    code: None,
                    message: "a stream outlived its transaction".into(),
                    is_interruption: false,
                    is_transient: false,
                }),
            },
        };
        (self, batch)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_holds_no_password() {
        let names = [
            "mongodb://ann:s3cret@db:1/app?tlsCertificateKeyFilePassword=s3cret",
            "mongodb://ann:s3c?ret@db/app",
        ];
        assert_eq!(
            names.map(super::without_secrets),
            ["mongodb://db:1/app", "mongodb://…"]
        );
    }
}
