//! Writes a document or list straight into BSON bytes.

use bson::oid::ObjectId;

use super::{Tag, Value, View};

/// The first four bytes are kept for the length, which `finish` fills in.
#[derive(Clone)]
pub(crate) struct Builder {
    bytes: Vec<u8>,
    tag: Tag,
    count: usize,
}

impl Builder {
    pub fn doc() -> Self {
        Self::with_capacity(Tag::EmbeddedDocument, 128)
    }

    pub fn list() -> Self {
        Self::with_capacity(Tag::Array, 128)
    }

    /// An empty container of the same kind as `model`, with room for as much.
    pub fn like(model: View<'_>) -> Self {
        Self::with_capacity(model.tag, model.bytes.len() + 32)
    }

    pub fn with_capacity(tag: Tag, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.extend([0; 4]);
        Builder {
            bytes,
            tag,
            count: 0,
        }
    }

    /// Adds a field. A list numbers its own items, so there `key` is ignored.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: View<'_>) {
        // With room for the closing byte, a large value is not moved again.
        self.bytes
            .reserve(key.as_ref().len() + value.bytes.len() + 16);
        self.bytes.push(value.tag as u8);
        match self.tag {
            Tag::Array => self
                .bytes
                .extend(itoa::Buffer::new().format(self.count).as_bytes()),
            _ => self.bytes.extend(key.as_ref()),
        }
        self.bytes.push(0);
        self.bytes.extend(value.bytes);
        self.count += 1;
    }

    pub fn push(&mut self, value: View<'_>) {
        self.put("", value);
    }

    /// Adds a field and passes the builder on.
    pub fn with(mut self, key: &str, value: impl Encode) -> Self {
        value.put_into(&mut self, key);
        self
    }

    pub fn with_view(mut self, key: &str, value: View<'_>) -> Self {
        self.put(key, value);
        self
    }

    /// Adds a field if there is a value for it.
    pub fn with_some(self, key: &str, value: Option<View<'_>>) -> Self {
        match value {
            Some(value) => self.with_view(key, value),
            None => self,
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn finish(mut self) -> Value {
        self.bytes.push(0);
        let length = (self.bytes.len() as i32).to_le_bytes();
        self.bytes[..4].copy_from_slice(&length);
        Value {
            tag: self.tag,
            bytes: self.bytes,
        }
    }
}

impl From<Builder> for Value {
    fn from(builder: Builder) -> Self {
        builder.finish()
    }
}

/// What a builder takes as a field. A scalar goes in without a `Value` being made of it first.
pub(crate) trait Encode {
    fn put_into(self, builder: &mut Builder, key: &str);
}

macro_rules! encode_fixed {
    ($($type:ty => $tag:ident, $bytes:expr;)*) => {$(
        impl Encode for $type {
            fn put_into(self, builder: &mut Builder, key: &str) {
                builder.put(key, View { tag: Tag::$tag, bytes: &$bytes(self) });
            }
        }
    )*};
}

encode_fixed! {
    i32 => Int32, i32::to_le_bytes;
    i64 => Int64, i64::to_le_bytes;
    f64 => Double, f64::to_le_bytes;
    bool => Boolean, |flag: bool| [u8::from(flag)];
    ObjectId => ObjectId, |id: ObjectId| id.bytes();
}

impl Encode for &str {
    fn put_into(self, builder: &mut Builder, key: &str) {
        // The element is begun with only its length, and the text is copied in after that.
        let length = (self.len() as i32).wrapping_add(1).to_le_bytes();
        builder.put(
            key,
            View {
                tag: Tag::String,
                bytes: &length,
            },
        );
        builder.bytes.extend(self.as_bytes());
        builder.bytes.push(0);
    }
}

impl Encode for Value {
    fn put_into(self, builder: &mut Builder, key: &str) {
        builder.put(key, self.view());
    }
}

impl Encode for Builder {
    fn put_into(self, builder: &mut Builder, key: &str) {
        self.finish().put_into(builder, key);
    }
}
