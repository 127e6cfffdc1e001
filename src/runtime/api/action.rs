//! A write that has not started yet, and takes options until it is awaited.

use std::fmt;
use std::future::{Future, IntoFuture};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::runtime::context::trace::traced;
use crate::runtime::context::{Call, CollectionContext, DatabaseContext};
use crate::{Result, Schema};

type Run<'a, T, O> = Box<dyn FnOnce(DatabaseContext, O) -> BoxFuture<'a, Result<T>> + Send + 'a>;

/// A call that writes. Chain options, then `.await` it.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Note: any")?).await?;
/// let notes = db.collection("Note")?;
/// let note = notes.create(doc! { "text": "Hi" }).author("ann").message("first note").await?;
/// assert_eq!(note.history("").first().await?.unwrap().author(), Some("ann"));
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[must_use = "nothing is written until this is awaited"]
pub struct Action<'a, T, O = ()> {
    db: DatabaseContext,
    /// Made only if the call has an attribution of its own.
    call: Option<Call>,
    /// The type that it works on, for its span.
    schema: Option<Schema>,
    pub(super) options: O,
    run: Run<'a, T, O>,
}

impl<'a, T, O> Action<'a, T, O> {
    /// `run` gets `db` with the call's own attribution.
    pub(super) fn new<F>(
        db: &DatabaseContext,
        run: impl FnOnce(DatabaseContext, O) -> F + Send + 'a,
    ) -> Self
    where
        O: Default,
        F: Future<Output = Result<T>> + Send + 'a,
    {
        Action {
            db: db.clone(),
            call: None,
            schema: None,
            options: O::default(),
            run: Box::new(|db, options| run(db, options).boxed()),
        }
    }

    /// The same for work on one collection.
    pub(super) fn on<F>(
        collection: &CollectionContext,
        run: impl FnOnce(CollectionContext, O) -> F + Send + 'a,
    ) -> Self
    where
        O: Default,
        F: Future<Output = Result<T>> + Send + 'a,
    {
        let own = collection.clone();
        let mut action = Action::new(collection.db(), move |db, options| {
            run(own.through(db), options)
        });
        action.schema = Some(collection.schema().clone());
        action
    }

    /// The same call, with another result.
    pub(super) fn and_then<U>(
        self,
        convert: impl FnOnce(T) -> Result<U> + Send + 'a,
    ) -> Action<'a, U, O>
    where
        T: 'a,
        O: 'a,
    {
        let run = self.run;
        Action {
            db: self.db,
            call: self.call,
            schema: self.schema,
            options: self.options,
            run: Box::new(|db, options| run(db, options).map(|done| convert(done?)).boxed()),
        }
    }

    /// Who makes this change.
    pub fn author(mut self, author: impl AsRef<str>) -> Self {
        let call = self.call.get_or_insert_default();
        self.db = self
            .db
            .with_attribution(Some(call), |who| who.author = Some(author.as_ref().into()));
        self
    }

    /// Why it is made.
    pub fn message(mut self, message: impl AsRef<str>) -> Self {
        let call = self.call.get_or_insert_default();
        self.db = self.db.with_attribution(Some(call), |who| {
            who.message = Some(message.as_ref().into())
        });
        self
    }

    /// Anything else to keep with its revisions.
    pub fn metadata(mut self, metadata: bson::Document) -> Self {
        let call = self.call.get_or_insert_default();
        self.db = self.db.with_metadata(Some(call), &metadata);
        self
    }
}

impl<'a, T: 'a, O> IntoFuture for Action<'a, T, O> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<'a, Result<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let running = (self.run)(self.db, self.options);
        let name = name_of_call::<O>();
        let schema = self.schema;
        let call = self.call;
        Box::pin(async move {
            // The call's attribution holds until this is dropped.
            let _call = call;
            traced(name, schema.as_ref().map(Schema::name), running).await
        })
    }
}

/// Each kind of call has its own type of options, which is named after it.
fn name_of_call<O>() -> &'static str {
    let path = std::any::type_name::<O>();
    path.rsplit("::").next().unwrap_or(path)
}

impl<T, O> fmt::Debug for Action<'_, T, O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Action").finish_non_exhaustive()
    }
}
