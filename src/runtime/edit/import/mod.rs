//! Loading records: everything is checked before anything is written, in bounded memory.
//!
//! The input is read once, into a temporary file. That is then read once to hold it against what
//! is stored, and once more to write it.

mod admit;
mod losses;
pub(crate) mod options;
mod overlay;
mod owners;
mod rehearse;
mod spool;
mod sync;
mod undeclared;
mod unique;
mod write;

use self::admit::{Admission, Admitted};
use self::options::{Import, Imported, Mode};
use self::owners::KeyOwners;
use self::rehearse::{Foreseen, Rehearsal, Setting};
use self::spool::off_the_runtime;
use self::undeclared::Undeclared;
use self::write::Writer;
use crate::Result;
use crate::codec::{CodecError, Record};
use crate::runtime::context::{CollectionContext, Operation};
use crate::runtime::write::approve::Foresight;
use crate::runtime::write::attachments::may_have_attachments;
use crate::runtime::write::unique::foresee_duplicates;
use crate::store::{Select, gather};

pub(crate) type Records = Box<dyn Iterator<Item = Result<Record, CodecError>> + Send>;

pub(crate) async fn import(
    collection: &CollectionContext,
    records: Records,
    mut options: Import,
) -> Result<Imported> {
    let db = collection.db();
    let mut operation = if options.is_dry_run {
        // Hooks may ask who the author is.
        let mut operation = Operation::unattributed(db);
        operation.attribution = db.attribution().clone();
        operation
    } else {
        Operation::begin(db)?
    };

    collection.ensure_writable().await?;

    // Each record by itself, and against the other records.
    let owners = KeyOwners::load(collection, options.key.as_ref()).await?;
    let rejects = std::mem::take(&mut options.rejects);
    let mode = options.mode;
    let admission = Admission::new(collection.clone(), owners, rejects, options.syncs, mode);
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

    let mut undeclared = Undeclared::load(collection).await?;
    let mut targets = Foresight::new(collection);
    let aftermath = sync::rehearse(
        collection,
        &operation,
        &doomed,
        &mut undeclared,
        &mut targets,
    )
    .await?;

    let mut foreseen = Foreseen::nothing_yet(report);
    let is_all_admitted_good =
        mode == Mode::Replace && undeclared.is_empty() && !targets.is_needed();
    if options.is_dry_run || !is_all_admitted_good || needs_rehearsal(collection).await? {
        let setting = Setting {
            collection,
            operation: &operation,
            mode,
            named_ids: &named_ids,
            undeclared: &undeclared,
            aftermath: &aftermath,
        };
        let rehearsal = Rehearsal::new(setting, targets, &mut rejects, report);
        foreseen = rehearsal.run(&mut spool, options.on_rehearsal).await?;
        rejects.verdict()?;
    }
    drop((named_ids, undeclared, aftermath));

    if foreseen.report.created > 0 {
        foresee_duplicates(collection, &doomed).await?;
    }

    if options.is_dry_run {
        report = foreseen.report;
    } else {
        // Deletions first, since they give up unique values.
        let outcome = async {
            sync::delete_all(collection, &mut operation, &doomed).await?;
            let writer = Writer {
                collection,
                mode,
                operation: &mut operation,
                rejects: &mut rejects,
                report: &mut report,
            };
            let refused = &foreseen.refused;
            writer.run(&mut spool, refused, options.on_progress).await
        };
        if let Err(error) = outcome.await {
            return Err(operation.stopped_by(db, error));
        }
    }

    if let Some(notice) = &mut options.on_removal {
        for (path, documents) in foreseen.losses.0 {
            notice(&path.to_string(), documents);
        }
    }
    Ok(Imported {
        rejected: rejects.count,
        ..report
    })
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
