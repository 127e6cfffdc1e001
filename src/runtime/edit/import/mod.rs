//! Loading records: everything is checked before anything is written, in bounded memory.
//!
//! The input is read once, into a temporary file. That is then read once to hold it against what
//! is stored, and once more to write it.

mod admit;
pub(crate) mod options;
mod owners;
mod rehearse;
mod spool;
mod sync;
mod unique;
mod write;

use self::admit::{Admission, Admitted};
use self::options::{Import, Imported};
use self::owners::KeyOwners;
use self::rehearse::Rehearsal;
use self::spool::off_the_runtime;
use self::write::Writer;
use crate::Result;
use crate::codec::{CodecError, Record};
use crate::runtime::context::batch::Digest;
use crate::runtime::context::{CollectionContext, Operation};
use crate::runtime::write::attachments::may_have_attachments;
use crate::store::{Select, gather};

pub(crate) type Records = Box<dyn Iterator<Item = Result<Record, CodecError>> + Send>;

pub(crate) async fn import(
    collection: &CollectionContext,
    records: Records,
    mut options: Import,
) -> Result<Imported> {
    let db = collection.db();
    let mut operation = if options.is_dry_run {
        Operation::unattributed(db)
    } else {
        Operation::begin(db)?
    };

    // Each record by itself, and against the other records.
    let owners = KeyOwners::load(collection, options.key.as_deref()).await?;
    let rejects = std::mem::take(&mut options.rejects);
    let admission = Admission::new(collection.clone(), owners, rejects, options.syncs);
    let Admitted {
        mut spool,
        named_ids,
        mut rejects,
    } = off_the_runtime(move || admission.read(records)).await?;
    rejects.verdict()?;

    // Against what is stored.
    let doomed = if options.syncs {
        sync::absent_from(collection, &named_ids, options.allows_mass_delete).await?
    } else {
        Vec::new()
    };
    let mut report = Imported::nothing_yet(operation.id);
    report.deleted = doomed.len() as u64;

    let mut refused = foldhash::HashSet::<Digest>::default();
    if needs_rehearsal(collection).await? || options.is_dry_run {
        let rehearsal = Rehearsal::new(collection, &named_ids, options.syncs, &mut rejects, report);
        let foreseen = rehearsal.run(&mut spool).await?;
        rejects.verdict()?;
        if options.is_dry_run {
            return Ok(Imported {
                rejected: rejects.count,
                ..foreseen.report
            });
        }
        refused = foreseen.refused;
    }
    drop(named_ids);

    // Deletions first, since they give up unique values.
    let outcome = async {
        sync::delete_all(collection, &mut operation, &doomed).await?;
        let writer = Writer {
            collection,
            operation: &mut operation,
            rejects: &mut rejects,
            report: &mut report,
        };
        writer.run(&mut spool, &refused, options.on_progress).await
    };
    match outcome.await {
        Ok(()) => Ok(Imported {
            rejected: rejects.count,
            ..report
        }),
        Err(error) => Err(operation.stopped_by(db, error)),
    }
}

/// In an empty collection, only a hook or a missing attachment can refuse what admission let in.
async fn needs_rehearsal(collection: &CollectionContext) -> Result<bool> {
    let any_document = Select {
        limit: Some(1),
        with_tombstones: true,
        needs_primary: true,
        ..Select::default()
    };
    let store = collection.store();
    let found = gather(store.select(collection.target(), any_document).await?).await?;
    Ok(!found.is_empty() || collection.db().has_hooks() || may_have_attachments(collection))
}
