//! Choosing and opening a store.

use std::path::PathBuf;
use std::sync::Arc;

use super::database::DatabaseContext;
use crate::store::Store;
#[cfg(feature = "mongodb")]
use crate::store::mongo::Mongo;
use crate::store::sqlite::{Location, Sqlite};
use crate::{Error, Result, Schemas};

pub(crate) struct OpenRequest {
    pub place: Place,
    pub schemas: Schemas,
    pub is_read_only: bool,
}

/// Where a database is.
pub(crate) enum Place {
    /// A file, `:memory:` or a URL.
    Named(PathBuf),
    /// On a client that the program already has.
    #[cfg(feature = "mongodb")]
    Client(mongodb::Database),
}

impl OpenRequest {
    pub async fn open(self) -> Result<DatabaseContext> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(Error::Usage(
                "a database needs a Tokio runtime; without one, use `coconut::Blocking`".into(),
            ));
        }

        let store: Arc<dyn Store> = match self.place {
            #[cfg(feature = "mongodb")]
            Place::Client(database) => Arc::new(Mongo::on(database, self.is_read_only).await?),
            Place::Named(name) => match name.to_str() {
                Some(url) if url.contains("://") => open_url(url, self.is_read_only).await?,
                _ => open_file(name, self.is_read_only).await?,
            },
        };
        Ok(DatabaseContext::new(store, self.schemas, self.is_read_only))
    }
}

async fn open_url(url: &str, is_read_only: bool) -> Result<Arc<dyn Store>> {
    if !url.starts_with("mongodb://") && !url.starts_with("mongodb+srv://") {
        return Err(Error::Usage(
            "a database's URL starts with mongodb:// or mongodb+srv://".into(),
        ));
    }
    connect(url, is_read_only).await
}

#[cfg(feature = "mongodb")]
async fn connect(url: &str, is_read_only: bool) -> Result<Arc<dyn Store>> {
    Ok(Arc::new(Mongo::connect(url, is_read_only).await?))
}

#[cfg(not(feature = "mongodb"))]
async fn connect(_url: &str, _is_read_only: bool) -> Result<Arc<dyn Store>> {
    Err(Error::Unsupported(
        "this build lacks the `mongodb` feature".into(),
    ))
}

async fn open_file(name: PathBuf, is_read_only: bool) -> Result<Arc<dyn Store>> {
    if name.as_os_str().is_empty() {
        return Err(Error::Usage("the database's name is empty".into()));
    }

    let location = Location::new(&name, is_read_only)?;
    Ok(Arc::new(Sqlite::open(location).await?))
}
