//! Files that documents refer to by id. They never change, so an old version still opens its old file.

use std::fmt;
use std::sync::Arc;

use bson::oid::ObjectId;
use futures_util::TryStreamExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::stage::Staged;

use super::{Collection, Database, Document};
use crate::schema::{Kind, Naming, Scalar};
use crate::store::{LogFilter, Select, Store, Target};
use crate::value::{Builder, Tag, Value, View};
use crate::{Error, Result, Violation, ViolationCode};

/// GridFS's usual size.
const CHUNK_BYTES: usize = 255 * 1024;
/// An image's size is looked for this far into it. A JPEG may have large metadata first.
const IMAGE_HEADER_BYTES: usize = 4 << 20;

/// A stored file. Its content is read a chunk at a time.
///
/// ```
/// # use coconut::{Database, Schemas, bson::doc};
/// # coconut::Blocking::new()?.run(async {
/// # let db = Database::open(":memory:", Schemas::from_yaml("Report: {scan: file}")?).await?;
/// let scan = db.upload("scan.txt", &b"any reader"[..]).await?;
/// let report = db.collection("Report")?.create(doc! { "scan": scan.id() }).await?;
///
/// let mut content = Vec::new();
/// report.attachment("scan").await?.unwrap().copy_to(&mut content).await?;
/// assert_eq!(content, b"any reader");
/// # Ok::<(), coconut::Error>(()) })?;
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
pub struct Attachment {
    store: Arc<dyn Store>,
    id: ObjectId,
    pub(super) description: Value,
}

/// What an image's header says.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageInfo {
    /// Such as `png` or `jpeg`.
    pub format: String,
    /// In pixels.
    pub width: u64,
    /// In pixels.
    pub height: u64,
}

impl Attachment {
    /// What a `file` or `image` field holds.
    pub fn id(&self) -> ObjectId {
        self.id
    }

    /// The name that it was uploaded under.
    pub fn name(&self) -> &str {
        self.description
            .view()
            .get("filename")
            .and_then(View::as_str)
            .unwrap_or_default()
    }

    /// Its size in bytes.
    pub fn length(&self) -> u64 {
        count(self.description.view(), "length").unwrap_or(0)
    }

    /// `None` unless it is an image.
    pub fn image(&self) -> Option<ImageInfo> {
        let metadata = self.description.view().get("metadata")?;
        Some(ImageInfo {
            format: metadata.get("format")?.as_str()?.to_owned(),
            width: count(metadata, "width")?,
            height: count(metadata, "height")?,
        })
    }

    pub(super) fn chunk_count(&self) -> u32 {
        self.length()
            .div_ceil(
                count(self.description.view(), "chunkSize")
                    .unwrap_or(1)
                    .max(1),
            )
            .try_into()
            .unwrap_or(u32::MAX)
    }

    pub(super) async fn chunk(&self, number: u32) -> Result<Vec<u8>> {
        self.store.chunk(self.id, number).await?.ok_or_else(|| {
            Error::corrupt(format!(
                "chunk {number} of the attachment {} is missing",
                self.id
            ))
        })
    }

    /// The content, in pieces.
    pub fn chunks(&self) -> super::Stream<Vec<u8>> {
        let step = async |(file, number): (Attachment, u32)| match number < file.chunk_count() {
            true => Ok(Some((file.chunk(number).await?, (file, number + 1)))),
            false => Ok(None),
        };
        super::Stream::new(futures_util::stream::try_unfold((self.clone(), 0), step))
    }

    /// Writes the content to `output`.
    pub async fn copy_to(&self, mut output: impl AsyncWrite + Unpin) -> Result<()> {
        let failed =
            |error| Error::store(format!("cannot write the attachment {}: {error}", self.id));
        let mut chunks = self.chunks();
        while let Some(chunk) = chunks.next().await {
            output.write_all(&chunk?).await.map_err(failed)?;
        }
        output.flush().await.map_err(failed)
    }
}

fn count(document: View<'_>, key: &str) -> Option<u64> {
    document
        .get(key)?
        .as_number()?
        .to_exact_int()?
        .try_into()
        .ok()
}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attachment")
            .field("id", &self.id)
            .field("name", &self.name())
            .field("length", &self.length())
            .finish()
    }
}

/// Every ObjectId in `value`. Old revisions have no schema to say which are attachments.
pub(super) fn collect_ids(value: View<'_>, ids: &mut foldhash::HashSet<ObjectId>) {
    ids.extend(value.as_object_id());
    value.items().for_each(|child| collect_ids(child, ids));
}

fn image_metadata(header: &[u8]) -> Option<Value> {
    let (size, kind) = (
        imagesize::blob_size(header).ok()?,
        imagesize::image_type(header).ok()?,
    );
    let format = format!("{kind:?}").to_lowercase();
    let format = format.split('(').next().unwrap_or_default();
    Some(
        Builder::doc()
            .with("format", format)
            .with("width", Value::int(size.width as i64))
            .with("height", Value::int(size.height as i64))
            .finish(),
    )
}

impl Database {
    /// Stores a file, for a `file` or `image` field to hold by its id. On MongoDB it is in GridFS.
    pub async fn upload(
        &self,
        name: &str,
        mut content: impl AsyncRead + Unpin,
    ) -> Result<Attachment> {
        self.check_writable()?;
        let (id, mut header, mut length) = (ObjectId::new(), Vec::new(), 0);
        for number in 0.. {
            let mut chunk = Vec::with_capacity(CHUNK_BYTES);
            let stored = match (&mut content)
                .take(CHUNK_BYTES as u64)
                .read_to_end(&mut chunk)
                .await
            {
                Ok(0) => break,
                Ok(size) => {
                    length += size as i64;
                    header.extend(
                        chunk
                            .iter()
                            .take(IMAGE_HEADER_BYTES.saturating_sub(header.len())),
                    );
                    self.store.put_chunk(id, number, chunk).await
                }
                Err(error) => Err(Error::store(format!(
                    "cannot read the attachment {name:?}: {error}"
                ))),
            };
            if let Err(error) = stored {
                // Chunks without a description are never seen, so this only frees their space.
                let _ = self.store.delete_file(id).await;
                return Err(error);
            }
        }
        let description = Builder::doc()
            .with("_id", id)
            .with("length", length)
            .with("chunkSize", CHUNK_BYTES as i32)
            .with("uploadDate", Value::date(crate::codec::dates::now()))
            .with("filename", name)
            .with_some(
                "metadata",
                image_metadata(&header).as_ref().map(Value::view),
            )
            .finish();
        self.store.put_file(id, description.clone()).await?;
        Ok(Attachment {
            store: self.store.clone(),
            id,
            description,
        })
    }

    /// The file with this id.
    pub async fn attachment(&self, id: ObjectId) -> Result<Attachment> {
        let found = self.attachments_among([id]).await?.remove(&id);
        found.ok_or_else(|| Error::NotFound {
            type_name: "attachment".into(),
            id: Some(Box::new(id.into())),
        })
    }

    pub(super) async fn attachments(&self, ids: Option<Vec<ObjectId>>) -> Result<Vec<Attachment>> {
        let attachment = |description: Value| {
            Some(Attachment {
                store: self.store.clone(),
                id: description.view().get("_id")?.as_object_id()?,
                description,
            })
        };
        Ok(self
            .store
            .files(ids)
            .await?
            .into_iter()
            .filter_map(attachment)
            .collect())
    }

    pub(super) async fn attachments_among(
        &self,
        ids: impl IntoIterator<Item = ObjectId>,
    ) -> Result<foldhash::HashMap<ObjectId, Attachment>> {
        let (ids, mut found) = (Vec::from_iter(ids), foldhash::HashMap::default());
        for batch in ids.chunks(10_000) {
            found.extend(
                self.attachments(Some(batch.to_vec()))
                    .await?
                    .into_iter()
                    .map(|file| (file.id, file)),
            );
        }
        Ok(found)
    }

    /// Deletes those of `files` that no document and no revision names. That takes a full scan.
    pub(super) async fn delete_unused(&self, mut files: foldhash::HashSet<ObjectId>) -> Result<()> {
        let mut named = foldhash::HashSet::default();
        let mut spare = |value: View<'_>, files: &mut foldhash::HashSet<ObjectId>| {
            collect_ids(value, &mut named);
            named.drain().for_each(|id| _ = files.remove(&id));
        };
        for name in if files.is_empty() {
            Vec::new()
        } else {
            self.collection_names().await?
        } {
            let mut batches = self
                .store
                .select(
                    &Target::named(&name),
                    Select {
                        needs_primary: true,
                        ..Select::default()
                    },
                )
                .await?;
            while let Some(batch) = batches.try_next().await? {
                batch
                    .iter()
                    .for_each(|stored| spare(stored.fields.view(), &mut files));
            }
        }
        if !files.is_empty() {
            let mut batches = self.store.log(LogFilter::default()).await?;
            while let Some(batch) = batches.try_next().await? {
                batch
                    .iter()
                    .for_each(|revision| spare(revision.view(), &mut files));
            }
        }
        for id in files {
            self.store.delete_file(id).await?;
        }
        Ok(())
    }
}

impl Document {
    /// The file that a `file` or `image` field holds. `None` if the field is absent or null.
    pub async fn attachment(&self, path: &str) -> Result<Option<Attachment>> {
        match self.get::<Option<ObjectId>>(path)? {
            Some(id) => self.collection.db().attachment(id).await.map(Some),
            None => Ok(None),
        }
    }
}

impl Collection {
    pub(super) fn has_attachments(&self) -> bool {
        self.schema()
            .model()
            .nodes
            .iter()
            .any(|node| matches!(node.kind, Kind::Scalar(Scalar::File | Scalar::Image)))
    }

    /// A `file` that a change brings in must be stored, and an `image` must be one.
    pub(super) async fn check_attachments(&self, staged: &[Staged]) -> Result<()> {
        let (schema, model) = (self.schema(), self.schema().model());
        if !self.has_attachments() {
            return Ok(());
        }
        let mut wanted = Vec::new();
        for (change, body) in staged
            .iter()
            .filter_map(|change| Some((change, change.body.as_ref()?)))
        {
            let (view, old) = (
                schema.rename(body.view(), Naming::Declared),
                change.prior.as_ref().map(|prior| prior.view()),
            );
            model.visit(
                schema.def().root,
                view.as_ref().unwrap_or(body).view(),
                &mut Vec::new(),
                &mut |node, value, steps| {
                    if let (Kind::Scalar(scalar @ (Scalar::File | Scalar::Image)), Tag::ObjectId) =
                        (&node.kind, value.tag)
                        && old.and_then(|old| old.at_steps(steps)) != Some(value)
                    {
                        wanted.extend(value.as_object_id().map(|id| (id, *scalar, steps.to_vec())));
                    }
                },
            );
        }
        let found = self
            .db()
            .attachments_among(wanted.iter().map(|(id, ..)| *id).collect::<Vec<_>>())
            .await?;
        wanted.retain(|(id, scalar, _)| {
            found
                .get(id)
                .is_none_or(|file| *scalar == Scalar::Image && file.image().is_none())
        });
        let violation = |(id, scalar, steps): (ObjectId, Scalar, _)| {
            Violation::new(
                steps,
                ViolationCode::Reference,
                format!("the id of an uploaded {}", scalar.word()),
                id.to_hex(),
            )
        };
        if wanted.is_empty() {
            Ok(())
        } else {
            Err(schema.invalid(wanted.into_iter().map(violation)))
        }
    }
}
