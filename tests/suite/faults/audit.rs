//! Holds a database to a journal. Beside `verify`, it replays the stamps itself.

use std::collections::{BTreeMap, BTreeSet};

use coconut::bson::Bson;
use coconut::{Database, Revision, RevisionKind};

use super::Tally;
use super::journal::{Answer, Journal};
use super::writer::schemas;
use crate::support::TestResult;

type Name = (String, String);

/// How a stamp starts that another program wrote, and that is in no journal.
pub const RIVALS_STAMP: &str = "rival ";

/// Audits as a reader, who finds what writers left unfinished, and again after a writer has tidied up.
pub async fn audit(location: &str, journal: &Journal) -> TestResult<Tally> {
    let schemas = schemas(journal.schema_version()?);
    let open = || Database::open(location, schemas.clone());
    for opening in [open().read_only(), open()] {
        let db = opening.await?;
        let problems = problems(&db, journal).await?;
        db.close().await?;
        assert!(
            problems.is_empty(),
            "the audit failed:\n{}",
            problems.join("\n")
        );
    }
    let mut tally = Tally::default();
    for (call, answer) in journal.calls()?.into_values() {
        tally.acknowledged += if answer == Answer::Acknowledged {
            call.documents.len()
        } else {
            0
        };
        tally.unknown += usize::from(answer == Answer::Unknown);
    }
    Ok(tally)
}

pub async fn problems(db: &Database, journal: &Journal) -> TestResult<Vec<String>> {
    let mut problems: Vec<String> = db
        .verify()
        .await?
        .faults
        .iter()
        .map(|fault| format!("verify: {fault}"))
        .collect();
    let mut histories: BTreeMap<Name, Vec<Revision>> = BTreeMap::new();
    for revision in db.log().await? {
        let name = (
            revision.type_name().to_owned(),
            text(Some(revision.id())).unwrap_or_default(),
        );
        histories.entry(name).or_default().push(revision);
    }
    let mut live = BTreeMap::new();
    for schema in db.schemas().iter() {
        for document in db.collection(schema.name())?.all().await? {
            let name = (schema.name().to_owned(), document.get::<String>("_id")?);
            histories.entry(name.clone()).or_default();
            live.insert(name, (document.version(), document.get::<String>("stamp")?));
        }
    }

    let mut written: BTreeMap<String, BTreeSet<Name>> = BTreeMap::new();
    for (name, history) in &mut histories {
        history.sort_by_key(Revision::version);
        problems.extend(
            replay(history, live.get(name))
                .err()
                .map(|problem| format!("{name:?}: {problem}")),
        );
        for stamp in history
            .iter()
            .filter(|revision| revision.kind() != RevisionKind::Outside)
            .map(|revision| revision.message().unwrap_or_default())
        {
            if !written
                .entry(stamp.to_owned())
                .or_default()
                .insert(name.clone())
            {
                problems.push(format!("{name:?}: {stamp} was applied twice"));
            }
        }
    }

    for (stamp, (call, answer)) in journal.calls()? {
        let (found, meant) = (
            written.remove(&stamp).unwrap_or_default(),
            BTreeSet::from_iter(call.documents),
        );
        let counts = format!("{stamp} wrote {} of {}", found.len(), meant.len());
        problems.extend(match answer {
            _ if !found.is_subset(&meant) => {
                Some(format!("{stamp} wrote to other documents: {found:?}"))
            }
            Answer::Acknowledged if found != meant => {
                Some(format!("an acknowledged write is lost: {counts}"))
            }
            Answer::Failed(said) if said != found.len() as u64 => {
                Some(format!("a failed call said that it wrote {said}: {counts}"))
            }
            _ if call.is_atomic && !found.is_empty() && found != meant => {
                Some(format!("an atomic call is torn: {counts}"))
            }
            _ => None,
        });
    }
    problems.extend(
        written
            .into_keys()
            .map(|stamp| format!("nobody made the call {stamp:?}")),
    );
    Ok(problems)
}

fn text(value: Option<&Bson>) -> Option<String> {
    value?.as_str().map(str::to_owned)
}

/// Each revision must start from the stamp that the one before it left, and the last must leave the live one.
fn replay(history: &[Revision], live: Option<&(u64, String)>) -> Result<(), String> {
    let mut stamp = None;
    for (version, revision) in (1..).zip(history) {
        if revision.version() != version {
            return Err(format!("versions have a gap or a repeat at {version}"));
        }
        let change = revision
            .changes()
            .iter()
            .find(|change| change.path() == "stamp");
        let (before, after) = match change {
            Some(change) => (text(change.before()), text(change.after())),
            None => (stamp.clone(), stamp.clone()),
        };
        let expected = match revision.kind() {
            RevisionKind::Migrate => stamp.clone(),
            RevisionKind::Delete => None,
            RevisionKind::Outside => match &after {
                Some(stamp) if stamp.starts_with(RIVALS_STAMP) => after.clone(),
                _ => return Err(format!("revision {version} is an edit that no rival made")),
            },
            _ => revision.message().map(str::to_owned),
        };
        if before != stamp || after != expected {
            return Err(format!(
                "revision {version} goes from {before:?} to {after:?}, after {stamp:?}"
            ));
        }
        stamp = after;
    }
    let recorded = stamp.map(|stamp| (history.len() as u64, stamp));
    match live.map_or(0, |(version, _)| *version) {
        _ if recorded.as_ref() == live => Ok(()),
        version if version > history.len() as u64 => Err("a change lacks its revision".into()),
        _ => Err(format!(
            "a revision lacks its change: history has {recorded:?}, the document {live:?}"
        )),
    }
}
