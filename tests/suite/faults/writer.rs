//! The writes that faults interrupt. Each call goes into the journal before it starts and after it ends.

use std::process::{Child, Command, Stdio};

use coconut::bson::{doc, oid::ObjectId};
use coconut::codec::{ReadOptions, Reader};
use coconut::{Database, Error, Schemas};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::journal::{Answer, Call, Journal};
use crate::support::{Site, StoreKind, TestResult};

const ACCOUNTS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Work {
    Create,
    BulkCreate,
    Save,
    SavesAtOnce,
    BulkUpdate,
    Import,
    Cascade,
    Migration,
    Transaction,
}

impl Work {
    pub fn all_on(kind: StoreKind) -> Vec<Work> {
        let anywhere = [
            Work::Create,
            Work::BulkCreate,
            Work::Save,
            Work::SavesAtOnce,
            Work::BulkUpdate,
            Work::Import,
            Work::Cascade,
            Work::Migration,
        ];
        anywhere
            .into_iter()
            .chain((kind != StoreKind::Standalone).then_some(Work::Transaction))
            .collect()
    }
}

/// Each version of `Form` renames its one field.
pub fn schemas(version: u32) -> Schemas {
    let rename = |to: u32| format!("{to}: [{{rename: {{f{}: f{to}}}}}]", to - 1);
    let migrations = (2..=version).map(rename).collect::<Vec<_>>().join(", ");
    let yaml = format!(
        "
Account: {{_id: str, stamp: {{str: any, index: true}}}}
Row: {{_id: str, stamp: str}}
Owner: {{_id: str, stamp: str}}
Item: {{_id: str, stamp: str, owner: {{id: Owner, on_delete: cascade, index: true}}}}
Form: {{dict: {{_id: str, stamp: str, f{version}: int}}, version: {version}, migrations: {{{migrations}}}}}"
    );
    Schemas::from_yaml(&yaml).unwrap()
}

fn ids(prefix: &str, count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("{prefix}{number}"))
        .collect()
}

fn of_type(type_name: &str, ids: &[String]) -> Vec<(String, String)> {
    ids.iter()
        .map(|id| (type_name.to_owned(), id.clone()))
        .collect()
}

fn answer(outcome: &coconut::Result<()>) -> Answer {
    fn written(error: &Error) -> u64 {
        if let Error::Partial { written, .. } = error {
            *written
        } else {
            0
        }
    }
    match outcome {
        Ok(()) => Answer::Acknowledged,
        Err(error) if matches!(error.root_cause(), Error::UnknownOutcome { .. }) => Answer::Unknown,
        Err(error) => Answer::Failed(written(error)),
    }
}

/// Opens the database for a version of the schemas.
pub type Opener = std::sync::Arc<dyn Fn(Schemas) -> coconut::Open + Send + Sync>;

#[derive(Clone)]
pub struct Writer {
    pub db: Database,
    pub journal: Journal,
    opener: Opener,
    schema_version: u32,
    turn: usize,
}

impl Writer {
    pub async fn open(location: &str, journal: &Journal) -> TestResult<Writer> {
        let location = location.to_owned();
        Self::open_with(
            std::sync::Arc::new(move |schemas| Database::open(&location, schemas)),
            journal,
        )
        .await
    }

    pub async fn open_with(opener: Opener, journal: &Journal) -> TestResult<Writer> {
        let schema_version = journal.schema_version()?;
        let db = opener(schemas(schema_version)).await?;
        Ok(Writer {
            db,
            journal: journal.clone(),
            opener,
            schema_version,
            turn: 0,
        })
    }

    /// Starts a journal, and fills an empty database with the documents that the work changes.
    pub async fn begin_at(location: &str, site: &Site) -> TestResult<Journal> {
        let journal = Journal::at(
            &site
                .folder
                .path()
                .join(format!("{}.journal", ObjectId::new())),
        )?;
        let writer = Writer::open(location, &journal).await?;
        writer
            .create_many("Account", ids("a", ACCOUNTS), doc! {})
            .await?;
        writer
            .create_many("Form", ids("f", 12), doc! { "f1": 0 })
            .await?;
        writer.db.close().await?;
        Ok(journal)
    }

    pub async fn begin(site: &Site) -> TestResult<Journal> {
        site.spread(&schemas(1)).await;
        Self::begin_at(&site.location, site).await
    }

    async fn call<T>(
        &self,
        documents: Vec<(String, String)>,
        is_atomic: bool,
        run: impl AsyncFnOnce(Database, String) -> coconut::Result<T>,
    ) -> coconut::Result<()> {
        let stamp = ObjectId::new().to_hex();
        let call = Call {
            stamp: stamp.clone(),
            documents,
            is_atomic,
            schema_version: self.schema_version,
        };
        self.journal.began(&call);
        let outcome = run(self.db.with_message(&stamp), stamp).await.map(drop);
        self.journal.ended(&call, answer(&outcome));
        outcome
    }

    pub async fn create_many(
        &self,
        type_name: &str,
        ids: Vec<String>,
        fields: coconut::bson::Document,
    ) -> coconut::Result<()> {
        self.call(of_type(type_name, &ids), false, async |db, stamp| {
            let document = |id| {
                doc! { "_id": id, "stamp": &stamp }
                    .into_iter()
                    .chain(fields.clone())
                    .collect()
            };
            db.collection(type_name)?
                .create_many(ids.iter().map(document).collect::<Vec<_>>())
                .await
        })
        .await
    }

    async fn save(&self, id: &String) -> coconut::Result<()> {
        let save = async |db: Database, stamp: String| {
            db.collection("Account")?
                .modify(id, |account| account.set("stamp", &stamp))
                .await
        };
        self.call(of_type("Account", std::slice::from_ref(id)), true, save)
            .await
    }

    pub async fn run(&mut self, work: Work) -> coconut::Result<()> {
        self.turn += 1;
        let (accounts, new_id) = (ids("a", ACCOUNTS), ObjectId::new().to_hex());
        let stamp_all = async |db: Database, stamp: String| {
            db.collection("Account")?
                .update_many(doc! {}, doc! { "$set": { "stamp": stamp } })
                .await
        };
        match work {
            Work::Create => {
                let create = async |db: Database, stamp| {
                    db.collection("Row")?
                        .create(doc! { "_id": &new_id, "stamp": stamp })
                        .await
                };
                self.call(of_type("Row", std::slice::from_ref(&new_id)), true, create)
                    .await
            }
            Work::BulkCreate => self.create_many("Row", ids(&new_id, 20), doc! {}).await,
            Work::SavesAtOnce => {
                let saves = accounts.iter().map(|id| self.save(id));
                join_all(saves).await.into_iter().collect()
            }
            Work::Save => self.save(&accounts[self.turn % 2]).await,
            Work::BulkUpdate => {
                self.call(of_type("Account", &accounts), false, stamp_all)
                    .await
            }
            Work::Transaction => {
                let all_or_none = async |db: Database, stamp: String| {
                    db.transaction(|tx| stamp_all(tx, stamp.clone())).await
                };
                self.call(of_type("Account", &accounts), true, all_or_none)
                    .await
            }
            Work::Import => {
                let rows = [ids("r", 10), ids(&new_id, 2)].concat();
                let import = async |db: Database, stamp| {
                    let lines: String = rows
                        .iter()
                        .map(|id| format!("{}\n", doc! { "_id": id, "stamp": &stamp }))
                        .collect();
                    db.collection("Row")?
                        .import(Reader::new(
                            std::io::Cursor::new(lines),
                            ReadOptions::new(),
                        )?)
                        .await
                };
                self.call(of_type("Row", &rows), false, import).await
            }
            Work::Cascade => {
                let (owner, items) = (vec![new_id.clone()], ids(&new_id, 4));
                self.create_many("Owner", owner.clone(), doc! {}).await?;
                self.create_many("Item", items.clone(), doc! { "owner": &new_id })
                    .await?;
                let doomed = [of_type("Owner", &owner), of_type("Item", &items)].concat();
                self.call(doomed, false, async |db, _| {
                    db.collection("Owner")?.delete(&new_id).await
                })
                .await
            }
            Work::Migration => {
                let next = (self.opener)(schemas(self.schema_version + 1)).await?;
                let earlier = std::mem::replace(&mut self.db, next);
                self.schema_version += 1;
                earlier.close().await?;
                let migrate = async |db: Database, _| {
                    let failures = db.collection("Form")?.migrate().await?.failures;
                    failures
                        .into_iter()
                        .try_for_each(|failure| Err(failure.error))
                };
                self.call(of_type("Form", &ids("f", 12)), false, migrate)
                    .await
            }
        }
    }
}

/// What a second process is to do. That process is the same test, run again.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub location: String,
    pub journal: std::path::PathBuf,
    pub work: Work,
    /// After this many turns it exits, without `close`.
    pub turns: usize,
}

impl Job {
    const VARIABLE: &str = "COCONUT_TEST_JOB";

    /// `shell` runs first, to set limits.
    pub fn command(&self, site: &Site, shell: &str) -> TestResult<Command> {
        let test = std::thread::current()
            .name()
            .ok_or("the test has no name")?
            .to_owned();
        let mut command = Command::new("sh");
        command
            .args(["-c", &format!("{shell}\nexec \"$@\""), "sh"])
            .arg(std::env::current_exe()?);
        command
            .args(["--include-ignored", "--exact", "--nocapture", &test])
            .stdout(Stdio::null());
        command
            .env(Self::VARIABLE, serde_json::to_string(self)?)
            .env("TMPDIR", site.folder.path());
        Ok(command)
    }

    pub fn start(&self, site: &Site) -> TestResult<Child> {
        Ok(self.command(site, "")?.spawn()?)
    }

    /// In the second process this does the job and never returns.
    pub async fn run_if_given() {
        let Ok(job) = std::env::var(Self::VARIABLE) else {
            return;
        };
        let run = async {
            let Job {
                location,
                journal,
                work,
                turns,
            } = serde_json::from_str(&job)?;
            let mut writer = Writer::open(&location, &Journal::at(&journal)?).await?;
            for _ in 0..turns {
                writer.run(work).await?;
            }
            TestResult::Ok(writer)
        };
        std::process::exit(i32::from(
            run.await.inspect_err(|error| eprintln!("{error}")).is_err(),
        ));
    }
}
