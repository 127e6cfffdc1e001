//! A stored file.

use std::fmt;

use bson::oid::ObjectId;
use tokio::io::AsyncWrite;

use super::Stream;
use crate::Result;
use crate::runtime::read::attachments::{ImageInfo, StoredFile};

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
pub struct Attachment(pub(super) StoredFile);

impl Attachment {
    /// What a `file` or `image` field holds.
    pub fn id(&self) -> ObjectId {
        self.0.id
    }

    /// The name that it was uploaded under.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// Its size in bytes.
    pub fn length(&self) -> u64 {
        self.0.length()
    }

    /// `None` unless it is an image.
    pub fn image(&self) -> Option<ImageInfo> {
        self.0.image()
    }

    /// The content, in pieces.
    pub fn chunks(&self) -> Stream<Vec<u8>> {
        Stream::new(self.0.chunks())
    }

    /// Writes the content to `output`.
    pub async fn copy_to(&self, output: impl AsyncWrite + Unpin) -> Result<()> {
        self.0.copy_to(output).await
    }
}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attachment")
            .field("id", &self.id())
            .field("name", &self.name())
            .field("length", &self.length())
            .finish()
    }
}
