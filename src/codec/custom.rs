//! Types that a program registers with a [`Codec`].

use std::any::{Any, TypeId, type_name};
use std::sync::Arc;

use bson::Bson;

use super::{Codec, CodecError};

/// The type keys of the schema language.
pub(crate) const TYPE_KEYS: [&str; 22] = [
    "str",
    "bool",
    "any",
    "int",
    "long",
    "float",
    "decimal",
    "list",
    "dict",
    "id",
    "embed",
    "one_of",
    "datetime",
    "timestamp",
    "objectid",
    "binary",
    "uuid",
    "regex",
    "code",
    "geo",
    "file",
    "image",
];

type Encoder = dyn Fn(&dyn Any) -> Option<Bson> + Send + Sync;
type Decoder = dyn Fn(&Bson) -> Result<Box<dyn Any>, String> + Send + Sync;

#[derive(Clone)]
pub(crate) struct CustomType {
    pub name: String,
    rust_type: TypeId,
    encode: Arc<Encoder>,
    pub decode: Arc<Decoder>,
}

#[derive(Clone, Default)]
pub(crate) struct CustomTypes {
    pub registered: Vec<CustomType>,
    fallback: Option<Arc<Encoder>>,
}

macro_rules! built_in {
    ($($type:ty),*) => {
        fn is_built_in(rust_type: TypeId) -> bool {
            [$(TypeId::of::<$type>()),*].contains(&rust_type)
        }

        fn encode_built_in(value: &dyn Any) -> Option<Bson> {
            None$(.or_else(|| value.downcast_ref::<$type>().cloned().map(Bson::from)))*
        }
    };
}

built_in!(
    bool,
    i32,
    i64,
    f64,
    String,
    &'static str,
    Bson,
    bson::Document,
    bson::Array,
    bson::Binary,
    bson::DateTime,
    bson::Decimal128,
    bson::Regex,
    bson::Timestamp,
    bson::Uuid,
    bson::oid::ObjectId
);

impl Codec {
    /// Registers a program's own type. Schemas loaded with this codec can use `name` as a type
    /// key, for values that `decode` accepts. Built-in names and types cannot be registered.
    ///
    /// ```
    /// use coconut::{bson::Bson, codec::Codec};
    ///
    /// struct Cents(i64);
    /// let codec = Codec::new().register(
    ///     "cents",
    ///     |cents: &Cents| Bson::Int64(cents.0),
    ///     |value| value.as_i64().map(Cents).ok_or("not a 64-bit integer".into()),
    /// )?;
    /// assert_eq!(codec.encode_custom(&Cents(250))?, Bson::Int64(250));
    /// # Ok::<(), coconut::codec::CodecError>(())
    /// ```
    pub fn register<T: Any>(
        mut self,
        name: &str,
        encode: impl Fn(&T) -> Bson + Send + Sync + 'static,
        decode: impl Fn(&Bson) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, CodecError> {
        let rust_type = TypeId::of::<T>();
        let refusal = |why| {
            Err(CodecError::new(format!(
                "cannot register {} as `{name}`: {why}",
                type_name::<T>()
            )))
        };
        if TYPE_KEYS.contains(&name) || is_built_in(rust_type) {
            return refusal("a built-in type cannot be overridden");
        }
        if self
            .types
            .registered
            .iter()
            .any(|known| known.name == name || known.rust_type == rust_type)
        {
            return refusal("that name or type is registered already");
        }
        self.types.registered.push(CustomType {
            name: name.to_owned(),
            rust_type,
            encode: Arc::new(move |value| value.downcast_ref().map(&encode)),
            decode: Arc::new(move |value| {
                decode(value).map(|decoded| Box::new(decoded) as Box<dyn Any>)
            }),
        });
        Ok(self)
    }

    /// Sets what [`encode_custom`](Self::encode_custom) tries on a type that nobody registered.
    pub fn fallback_encoder(
        mut self,
        encode: impl Fn(&dyn Any) -> Option<Bson> + Send + Sync + 'static,
    ) -> Self {
        self.types.fallback = Some(Arc::new(encode));
        self
    }

    /// Encodes a value as a built-in type, a registered one, or through the fallback encoder.
    pub fn encode_custom<T: Any>(&self, value: &T) -> Result<Bson, CodecError> {
        let mut encoders = self
            .types
            .registered
            .iter()
            .map(|known| &known.encode)
            .chain(&self.types.fallback);
        (encode_built_in(value).or_else(|| encoders.find_map(|encode| encode(value)))).ok_or_else(
            || CodecError::new(format!("no encoder is registered for {}", type_name::<T>())),
        )
    }

    /// Decodes a value with the decoder registered for `T`.
    pub fn decode_custom<T: Any>(&self, value: &Bson) -> Result<T, CodecError> {
        let missing =
            || CodecError::new(format!("no decoder is registered for {}", type_name::<T>()));
        let known = self
            .types
            .registered
            .iter()
            .find(|known| known.rust_type == TypeId::of::<T>());
        let decoded = (known.ok_or_else(missing)?.decode)(value).map_err(CodecError::new)?;
        decoded
            .downcast()
            .map(|boxed| *boxed)
            .map_err(|_| missing())
    }
}
