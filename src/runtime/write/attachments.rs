//! A `file` that a change brings in must be stored, and an `image` must be one.

use bson::oid::ObjectId;

use super::stage::StagedChange;
use crate::runtime::context::{CollectionContext, LoadedDocument};
use crate::runtime::read::attachments::files_among;
use crate::schema::{Kind, Naming, Scalar};
use crate::value::Step;
use crate::{Result, Violation, ViolationCode};

/// A file that a change puts where it was not before.
struct NewAttachment {
    id: ObjectId,
    /// `File` or `Image`.
    declared_as: Scalar,
    steps: Vec<Step>,
}

/// Whether any of the schemas has such a field.
pub(crate) fn may_have_attachments(collection: &CollectionContext) -> bool {
    let mut nodes = collection.model().nodes.iter();
    nodes.any(|node| matches!(node.kind, Kind::Scalar(Scalar::File | Scalar::Image)))
}

pub(crate) async fn check_attachments(
    collection: &CollectionContext,
    changes: &[StagedChange],
) -> Result<()> {
    if !may_have_attachments(collection) {
        return Ok(());
    }

    let mut attachments = Vec::new();
    for change in changes {
        // A file that was missing before the deletion is an old violation.
        if !change.is_restoration() {
            collect_new_attachments(collection, change, &mut attachments);
        }
    }
    let ids: Vec<ObjectId> = attachments.iter().map(|new| new.id).collect();
    let files = files_among(collection.db(), &ids).await?;

    let mut violations = Vec::new();
    for new in attachments {
        let file = files.get(&new.id);
        if !file.is_some_and(|file| new.declared_as == Scalar::File || file.image().is_some()) {
            violations.push(Violation::new(
                new.steps,
                ViolationCode::Reference,
                format!("the id of an uploaded {}", new.declared_as.word()),
                new.id.to_hex(),
            ));
        }
    }
    if violations.is_empty() {
        Ok(())
    } else {
        Err(collection.schema().invalid(violations))
    }
}

fn collect_new_attachments(
    collection: &CollectionContext,
    change: &StagedChange,
    found: &mut Vec<NewAttachment>,
) {
    let Some(body) = &change.body else { return };
    let renamed = collection.schema().rename(body.view(), Naming::Declared);
    let new = renamed.as_ref().unwrap_or(body).view();
    let old = change.prior.as_ref().map(LoadedDocument::view);

    let model = collection.model();
    let root = collection.root();
    model.visit_values(root, new, &mut Vec::new(), &mut |node, value, steps| {
        if let Kind::Scalar(declared_as @ (Scalar::File | Scalar::Image)) = node.kind
            && let Some(id) = value.as_object_id()
            && old.and_then(|old| old.at_steps(steps)) != Some(value)
        {
            found.push(NewAttachment {
                id,
                declared_as,
                steps: steps.to_vec(),
            });
        }
    });
}
