//! Files that documents refer to by id. They never change, so an old version still opens its old file.

use std::sync::Arc;

use bson::oid::ObjectId;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::runtime::context::DatabaseContext;
use crate::store::Store;
use crate::value::{Value, View};
use crate::{Error, Result};

const IDS_IN_A_REQUEST: usize = 10_000;

#[derive(Clone)]
pub(crate) struct StoredFile {
    pub store: Arc<dyn Store>,
    pub id: ObjectId,
    /// A document of GridFS's `fs.files`.
    pub description: Value,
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

impl StoredFile {
    pub fn name(&self) -> &str {
        let name = self.description.view().get("filename");
        name.and_then(View::as_str).unwrap_or_default()
    }

    pub fn length(&self) -> u64 {
        count_at(self.description.view(), "length").unwrap_or(0)
    }

    pub fn image(&self) -> Option<ImageInfo> {
        let metadata = self.description.view().get("metadata")?;
        Some(ImageInfo {
            format: metadata.get("format")?.as_str()?.to_owned(),
            width: count_at(metadata, "width")?,
            height: count_at(metadata, "height")?,
        })
    }

    pub fn chunk_count(&self) -> u32 {
        let chunk_size = count_at(self.description.view(), "chunkSize").unwrap_or(1);
        let count = self.length().div_ceil(chunk_size.max(1));
        count.try_into().unwrap_or(u32::MAX)
    }

    pub async fn chunk(&self, number: u32) -> Result<Vec<u8>> {
        self.store.chunk(self.id, number).await?.ok_or_else(|| {
            Error::corrupt(format!(
                "chunk {number} of the attachment {} is missing",
                self.id
            ))
        })
    }

    pub fn chunks(&self) -> impl Stream<Item = Result<Vec<u8>>> + Send + use<> {
        stream::try_unfold((self.clone(), 0), async |(file, number)| {
            if number >= file.chunk_count() {
                return Ok(None);
            }
            let chunk = file.chunk(number).await?;
            Ok(Some((chunk, (file, number + 1))))
        })
    }

    pub async fn copy_to(&self, mut output: impl AsyncWrite + Unpin) -> Result<()> {
        let mut chunks = Box::pin(self.chunks());
        while let Some(chunk) = chunks.try_next().await? {
            let written = output.write_all(&chunk).await;
            written.map_err(|error| self.cannot_write(&error))?;
        }
        let flushed = output.flush().await;
        flushed.map_err(|error| self.cannot_write(&error))
    }

    fn cannot_write(&self, error: &std::io::Error) -> Error {
        Error::store(format!("cannot write the attachment {}: {error}", self.id))
    }
}

/// Other programs' GridFS files have these in any number type.
fn count_at(document: View<'_>, key: &str) -> Option<u64> {
    let count = document.get(key)?.as_number()?.to_exact_int()?;
    count.try_into().ok()
}

pub(crate) async fn file_by_id(db: &DatabaseContext, id: ObjectId) -> Result<StoredFile> {
    let found = files_among(db, &[id]).await?.remove(&id);
    found.ok_or_else(|| Error::NotFound {
        type_name: "attachment".into(),
        id: Some(Box::new(id.into())),
    })
}

pub(crate) async fn all_files(db: &DatabaseContext) -> Result<Vec<StoredFile>> {
    Ok(described(db, db.store.files(None).await?))
}

/// Those of `ids` that are files.
pub(crate) async fn files_among(
    db: &DatabaseContext,
    ids: &[ObjectId],
) -> Result<foldhash::HashMap<ObjectId, StoredFile>> {
    let mut found = foldhash::HashMap::default();
    for batch in ids.chunks(IDS_IN_A_REQUEST) {
        for file in described(db, db.store.files(Some(batch.to_vec())).await?) {
            found.insert(file.id, file);
        }
    }
    Ok(found)
}

/// No field of ours can name a file whose id is not an ObjectId, so those are left out.
fn described(db: &DatabaseContext, descriptions: Vec<Value>) -> Vec<StoredFile> {
    let mut files = Vec::with_capacity(descriptions.len());
    for description in descriptions {
        if let Some(id) = description.view().get("_id").and_then(View::as_object_id) {
            files.push(StoredFile {
                store: db.store.clone(),
                id,
                description,
            });
        }
    }
    files
}
