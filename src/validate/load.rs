//! Loads schemas from files, text or a value.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs, io};

use bson::{Bson, Document};

use super::Schemas;
use super::soundness::{check_item_keys, check_literals, has_sound_keys};
use crate::codec::yaml::{self, Position};
use crate::codec::{Codec, CodecError, JsonSyntax, Place, json, text};
use crate::limits::MAX_SCHEMA_BYTES;
use crate::schema::{self, Model, Parsed, Registry, SchemaFault, SchemaFaults, Source};
use crate::value::Value;
use crate::{Error, Result};

/// Loads schemas that call the program's own functions, or use its own types.
///
/// ```
/// use coconut::{Schemas, bson::doc};
///
/// let schemas = Schemas::loader()
///     .validator("even", |value| match value.as_i32() {
///         Some(number) if number % 2 == 0 => Ok(()),
///         _ => Err("it is odd".into()),
///     })
///     .load_yaml("Pair: {size: {int: any, validators: [even]}}")?;
/// assert!(!schemas.get("Pair")?.is_valid(&doc! { "size": 3 }));
/// # Ok::<(), coconut::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct SchemaLoader(pub(super) Registry);

impl fmt::Debug for SchemaLoader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SchemaLoader").finish_non_exhaustive()
    }
}

type Verdict = std::result::Result<(), String>;
/// The YAML documents of one file.
type FileContent = std::result::Result<Vec<(Arc<Source>, yaml::Node)>, SchemaFault>;

impl SchemaLoader {
    /// Registers a name for a field's `validators`. It never sees null.
    pub fn validator(
        mut self,
        name: &str,
        check: impl Fn(&Bson) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        self.0.validators.insert(name.into(), Arc::new(check));
        self
    }

    /// Registers a name for a type's `validators`. It sees the whole document.
    pub fn rule(
        mut self,
        name: &str,
        check: impl Fn(&Document) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        self.0.rules.insert(name.into(), Arc::new(check));
        self
    }

    /// Registers a name for `default: {$call: name}`.
    pub fn generator(
        mut self,
        name: &str,
        generate: impl Fn() -> Bson + Send + Sync + 'static,
    ) -> Self {
        self.0.defaults.insert(name.into(), Arc::new(generate));
        self
    }

    /// Registers a name for the migration step `call`. It sees the document under its stored keys.
    pub fn migration(
        mut self,
        name: &str,
        change: impl Fn(&mut Document) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        self.0.migrations.insert(name.into(), Arc::new(change));
        self
    }

    /// The codec whose registered types, time zone, UUID representation and handling of bad UTF-8
    /// hold for these schemas, and for a database opened with them.
    pub fn codec(mut self, codec: Codec) -> Self {
        self.0.codec = codec;
        self
    }

    /// Goes on without the names that nobody registered: their checks are not made.
    /// [`Schemas::skipped`] lists them.
    pub fn skip_unregistered(mut self) -> Self {
        self.0.skips_unregistered = true;
        self
    }

    /// Reads a file, or every `.yaml`, `.yml` and `.json` file in a folder and below, as one set.
    pub fn load(&self, path: impl AsRef<Path>) -> Result<Schemas> {
        let path = path.as_ref();
        let mut files = Vec::new();
        list_files(path, 0, &mut files)
            .map_err(|error| whole_file_fault(path, format!("cannot read the schemas: {error}")))?;
        if files.is_empty() {
            return Err(
                whole_file_fault(path, "this folder has no .yaml, .yml or .json file").into(),
            );
        }

        let contents: Vec<FileContent> = files.iter().map(|file| self.read_file(file)).collect();
        let mut empty_files = Vec::new();
        for (file, content) in files.iter().zip(&contents) {
            if content.as_ref().is_ok_and(Vec::is_empty) {
                empty_files.push(file.display().to_string());
            }
        }
        let model = self.build_model(contents)?;
        Ok(Schemas::new(Model {
            empty_files,
            ..model
        }))
    }

    /// Reads YAML.
    pub fn load_yaml(&self, text: &str) -> Result<Schemas> {
        self.build([parse_yaml(source("<yaml>", text))])
    }

    /// Reads JSON.
    pub fn load_json(&self, text: &str) -> Result<Schemas> {
        self.build([self.parse_json(source("<json>", text))])
    }

    /// Reads a document that maps type names to schemas.
    pub fn load_value(&self, value: impl Into<Bson>) -> Result<Schemas> {
        let source = source("<value>", "");
        let value = Value::from_stored_bson(&value.into())
            .map_err(|flaw| SchemaFault::new(&source, Position::default(), flaw.to_string()));
        self.build([value.map(|value| vec![(source, yaml::Node::from_value(value.view()))])])
    }

    fn read_file(&self, path: &Path) -> FileContent {
        let mut bytes = Vec::new();
        fs::File::open(path)
            .and_then(|file| {
                file.take(MAX_SCHEMA_BYTES as u64 + 1)
                    .read_to_end(&mut bytes)
            })
            .map_err(|error| whole_file_fault(path, format!("cannot read the file: {error}")))?;
        let name = path.display().to_string();
        check_size(&source(&name, ""), bytes.len())?;

        let text = text::decode_schema(&bytes).map_err(|why| whole_file_fault(path, why))?;
        let source = source(&name, &text);
        if extension(path) == "json" {
            self.parse_json(source)
        } else {
            parse_yaml(source)
        }
    }

    /// JSON is checked by its own parser, and then read as the YAML that it also is, for the places.
    fn parse_json(&self, source: Arc<Source>) -> FileContent {
        check_size(&source, source.text.len())?;
        let value = json::parse(&source.text, JsonSyntax::Strict, &self.0.codec)
            .map_err(|error| syntax_fault(&source, &error))?;
        parse_yaml(source.clone())
            .or_else(|_| Ok(vec![(source, yaml::Node::from_value(value.view()))]))
    }

    fn build(&self, files: impl IntoIterator<Item = FileContent>) -> Result<Schemas> {
        self.build_model(files).map(Schemas::new)
    }

    fn build_model(&self, files: impl IntoIterator<Item = FileContent>) -> Result<Model> {
        let mut parsed = Vec::new();
        let mut faults = Vec::new();
        for file in files {
            match file {
                Ok(documents) => parsed.extend(documents),
                Err(fault) => faults.push(fault),
            }
        }

        // Without the types of an unreadable file, the others would show faults that they do not have.
        if faults.is_empty() {
            let Parsed {
                mut model,
                origins,
                faults: found,
            } = schema::parse(&parsed, &self.0);
            faults = found;
            if has_sound_keys(&model, &origins, &mut faults) {
                check_item_keys(&model, &origins, &mut faults);
                check_literals(&mut model, &origins, &mut faults);
            }
            if faults.is_empty() {
                return Ok(model);
            }
        }

        faults.sort_by(|a, b| (a.file(), a.at).cmp(&(b.file(), b.at)));
        faults.dedup();
        Err(Error::Schema(SchemaFaults(faults)))
    }
}

impl From<SchemaFault> for Error {
    fn from(fault: SchemaFault) -> Self {
        Error::Schema(SchemaFaults(vec![fault]))
    }
}

fn source(name: &str, text: &str) -> Arc<Source> {
    // A lone CR ends a line in YAML, but not for `str::lines`.
    Arc::new(Source {
        name: name.into(),
        text: text
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n"),
    })
}

fn whole_file_fault(path: &Path, message: impl Into<String>) -> SchemaFault {
    SchemaFault::new(
        &source(&path.display().to_string(), ""),
        Position::default(),
        message,
    )
}

fn syntax_fault(source: &Arc<Source>, error: &CodecError) -> SchemaFault {
    let line = if let Some(Place::Line(line)) = error.place() {
        line
    } else {
        0
    };
    SchemaFault::new(
        source,
        Position {
            line,
            column: error.column().unwrap_or(1),
        },
        error.message(),
    )
}

fn check_size(source: &Arc<Source>, size: usize) -> std::result::Result<(), SchemaFault> {
    if size > MAX_SCHEMA_BYTES {
        let mut fault = SchemaFault::new(
            source,
            Position::default(),
            format!("a schema file has at most {MAX_SCHEMA_BYTES} bytes"),
        );
        fault.suggest("split it into a folder of files");
        return Err(fault);
    }
    Ok(())
}

fn parse_yaml(source: Arc<Source>) -> FileContent {
    check_size(&source, source.text.len())?;
    let documents = yaml::parse(&source.text, 0).map_err(|error| syntax_fault(&source, &error))?;
    Ok(documents
        .into_iter()
        .map(|document| (source.clone(), document))
        .collect())
}

fn extension(path: &Path) -> String {
    path.extension()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase()
}

fn list_files(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> io::Result<()> {
    const MAX_FOLDER_DEPTH: usize = 8;
    // A file that was asked for by name is read whatever its extension.
    let is_named_file = depth == 0 && !fs::metadata(path)?.is_dir();
    if is_named_file
        || (!path.is_dir() && matches!(extension(path).as_str(), "yaml" | "yml" | "json"))
    {
        files.push(path.to_owned());
    } else if path.is_dir() {
        if depth > MAX_FOLDER_DEPTH {
            return Err(io::Error::other(format!(
                "folders nest more than {MAX_FOLDER_DEPTH} deep"
            )));
        }
        let mut entries = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
        entries.retain(|entry| !entry.file_name().to_string_lossy().starts_with('.'));
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries {
            list_files(&entry.path(), depth + 1, files)?;
        }
    }
    Ok(())
}
