//! Storing a file. Its chunks go first, and it shows only once its description is there.

use bson::oid::ObjectId;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::codec::dates;
use crate::runtime::context::DatabaseContext;
use crate::runtime::read::attachments::StoredFile;
use crate::value::{Builder, Value};
use crate::{Error, Result};

/// GridFS's usual size.
const CHUNK_BYTES: usize = 255 * 1024;
/// An image's size is looked for this far into it. A JPEG may have large metadata first.
const IMAGE_HEADER_BYTES: usize = 4 << 20;

/// What is kept of a file's content while it passes.
#[derive(Default)]
struct Passed {
    length: i64,
    header: Vec<u8>,
}

pub(crate) async fn upload(
    db: &DatabaseContext,
    name: &str,
    content: impl AsyncRead + Unpin,
) -> Result<StoredFile> {
    db.check_writable()?;

    let id = ObjectId::new();
    let passed = match store_chunks(db, id, name, content).await {
        Ok(passed) => passed,
        Err(error) => {
            // Chunks without a description are never seen, so this only frees their space.
            let _ = db.store.delete_file(id).await;
            return Err(error);
        }
    };

    let image = image_metadata(&passed.header);
    let description = Builder::doc()
        .with("_id", id)
        .with("length", passed.length)
        .with("chunkSize", CHUNK_BYTES as i32)
        .with("uploadDate", Value::date(dates::now()))
        .with("filename", name)
        .with_some("metadata", image.as_ref().map(Value::view))
        .finish();
    db.store.put_file(id, description.clone()).await?;

    Ok(StoredFile {
        store: db.store.clone(),
        id,
        description,
    })
}

async fn store_chunks(
    db: &DatabaseContext,
    id: ObjectId,
    name: &str,
    mut content: impl AsyncRead + Unpin,
) -> Result<Passed> {
    let mut passed = Passed::default();
    for number in 0.. {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        let mut next_chunk = (&mut content).take(CHUNK_BYTES as u64);
        next_chunk.read_to_end(&mut chunk).await.map_err(|error| {
            Error::store(format!("cannot read the attachment {name:?}: {error}"))
        })?;
        if chunk.is_empty() {
            break;
        }

        passed.length += chunk.len() as i64;
        let room = IMAGE_HEADER_BYTES.saturating_sub(passed.header.len());
        passed.header.extend(chunk.iter().take(room));
        db.store.put_chunk(id, number, chunk).await?;
    }
    Ok(passed)
}

/// `None` unless `header` starts an image.
fn image_metadata(header: &[u8]) -> Option<Value> {
    let size = imagesize::blob_size(header).ok()?;
    let kind = imagesize::image_type(header).ok()?;

    // The crate gives a format no name but its variant's, as in `Png` or `Heif(Av1)`.
    let variant = format!("{kind:?}").to_lowercase();
    let format = variant.split('(').next().unwrap_or_default();
    let metadata = Builder::doc()
        .with("format", format)
        .with("width", Value::int(size.width as i64))
        .with("height", Value::int(size.height as i64));
    Some(metadata.finish())
}
