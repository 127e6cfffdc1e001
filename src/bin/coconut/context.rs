//! What every command shares: the global options, the schemas, the databases and the output.

use std::path::{Path, PathBuf};

use coconut::codec::Codec;
use coconut::{Collection, Database, Schemas};

use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::{arguments, messages};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct GlobalOptions {
    /// The database: a file, or a mongodb:// URL
    #[arg(
        long,
        global = true,
        value_name = "FILE|URL",
        env = "COCONUT_DB",
        hide_env_values = true
    )]
    #[arg(default_value = "coconut.db")]
    pub db: PathBuf,
    /// A schema file, or a folder of them
    #[arg(
        long,
        global = true,
        value_name = "PATH",
        env = "COCONUT_SCHEMAS",
        hide_env_values = true
    )]
    #[arg(default_value = "schemas")]
    pub schemas: PathBuf,
    /// Who makes the change; for `log`, whose changes to show
    #[arg(long, global = true, value_name = "NAME")]
    pub author: Option<String>,
    /// Why the change is made
    #[arg(long, short, global = true, value_name = "TEXT")]
    message: Option<String>,
    /// A document to keep with the change; for `log`, a filter on that
    #[arg(long, global = true, value_name = "JSON")]
    metadata: Option<String>,
    /// Print JSON lines, for scripts
    #[arg(long, global = true)]
    json: bool,
    /// The zone for showing times and reading those without an offset [default: UTC]
    #[arg(long, global = true, value_name = "ZONE", allow_hyphen_values = true)]
    time_zone: Option<String>,
    /// Go on without the validators and functions that only a program can register
    #[arg(long, global = true)]
    skip_unregistered: bool,
}

/// What a command may do to a database.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    /// Change one that exists.
    Write,
    /// Also make its file.
    Create,
}

pub struct Context {
    pub options: GlobalOptions,
    pub out: Output,
    /// Kept here so that they are closed however the command ends.
    opened: Vec<(Database, Access)>,
}

impl Context {
    pub fn new(options: GlobalOptions) -> Result<Self> {
        let codec = match &options.time_zone {
            Some(zone) => Codec::new()
                .time_zone(zone)
                .map_err(|error| Failure::usage(error).within("--time-zone"))?,
            None => Codec::new(),
        };
        Ok(Context {
            out: Output::new(codec, options.json),
            options,
            opened: Vec::new(),
        })
    }

    pub fn schemas(&self) -> Result<Schemas> {
        let path = &self.options.schemas;
        if matches!(path.try_exists(), Ok(false)) {
            return Err(Failure::usage(format!("there are no schemas at {}", path.display())).hint(
                "name a file or folder with --schemas; `coconut infer` writes a schema from your data",
            ));
        }

        let mut loader = Schemas::loader().codec(self.out.codec.clone());
        if self.options.skip_unregistered {
            loader = loader.skip_unregistered();
        }
        let schemas = loader.load(path)?;

        if !schemas.skipped().is_empty() {
            messages::warning(format!(
                "going on without: {}",
                schemas.skipped().join(", ")
            ));
        }
        Ok(schemas)
    }

    /// Opens the database that `--db` names.
    pub async fn open(&mut self, access: Access) -> Result<Database> {
        self.open_at(&self.options.db.clone(), self.schemas()?, access)
            .await
    }

    /// Opens it for one type, whose name is checked before any file is made.
    pub async fn collection(&mut self, type_name: &str, access: Access) -> Result<Collection> {
        let schemas = self.schemas()?;
        schemas.get(type_name)?;

        let location = self.options.db.clone();
        let database = self.open_at(&location, schemas, access).await?;
        Ok(database.collection(type_name)?)
    }

    /// Opens it to read one type, now or as of the time given.
    pub async fn view(&mut self, type_name: &str, as_of: Option<&str>) -> Result<Collection> {
        let Some(time) = arguments::time(&self.out.codec, "--as-of", as_of)? else {
            return self.collection(type_name, Access::Read).await;
        };
        let database = self.open(Access::Read).await?;
        Ok(database.as_of(time).collection(type_name)?)
    }

    pub fn metadata(&self) -> Result<Option<coconut::bson::Document>> {
        let Some(text) = &self.options.metadata else {
            return Ok(None);
        };
        arguments::document(&self.out.codec, "--metadata", text).map(Some)
    }

    /// Opens any database, with the author, message and metadata that its writes are to carry.
    pub async fn open_at(
        &mut self,
        location: &Path,
        schemas: Schemas,
        access: Access,
    ) -> Result<Database> {
        if access != Access::Create && is_missing_file(location) {
            let missing = std::io::Error::other("there is no such database");
            return Err(Failure::io(location.display(), &missing)
                .hint("name a file or URL with --db; `coconut import` creates a database"));
        }

        let mut opening = Database::open(location, schemas);
        if access == Access::Read {
            opening = opening.read_only();
        }
        let mut database = opening.await?;
        self.opened.push((database.clone(), access));

        if let Some(author) = self.options.author.clone().or_else(usual_author) {
            database = database.with_author(author);
        }
        if let Some(message) = self.options.message.clone() {
            database = database.with_message(message);
        }
        if let Some(metadata) = self.metadata()? {
            database = database.with_metadata(metadata);
        }
        Ok(database)
    }

    /// Closes every database, even after one has failed to.
    pub async fn close_databases(&mut self) -> Result {
        let mut outcome = Ok(());
        for (database, access) in self.opened.drain(..) {
            // Closing scrubs too, and reports any failure of that, but not that it had to wait.
            if access != Access::Read && matches!(database.scrub().await, Ok(false)) {
                messages::warning(
                    "erased values stay in the file while another process is using it; the first write after that removes them",
                );
            }
            outcome = outcome.and(database.close().await);
        }
        Ok(outcome?)
    }
}

/// Not left to the argument parser, or the variable would narrow every `log` too.
fn usual_author() -> Option<String> {
    let name = std::env::var("COCONUT_AUTHOR").ok()?;
    (!name.is_empty()).then_some(name)
}

pub fn is_missing_file(location: &Path) -> bool {
    let text = location.to_string_lossy();
    text != ":memory:" && !text.contains("://") && matches!(location.try_exists(), Ok(false))
}

/// The type called `name`, or with none each stored type that no other one's collection covers.
pub fn collections(database: &Database, name: Option<&str>) -> Result<Vec<Collection>> {
    if let Some(name) = name {
        return Ok(vec![database.collection(name)?]);
    }

    let schemas = database.schemas();
    let mut collections = Vec::new();
    for schema in schemas.iter() {
        let is_covered = schema
            .parent_name()
            .is_some_and(|parent| is_stored(schemas, parent));
        if schema.collection_name().is_some() && !is_covered {
            collections.push(database.collection(schema.name())?);
        }
    }
    Ok(collections)
}

fn is_stored(schemas: &Schemas, name: &str) -> bool {
    schemas
        .get(name)
        .is_ok_and(|schema| schema.collection_name().is_some())
}
