//! The limits that both stores enforce. Input past one is refused by name.

/// Levels of nesting in a document. The document itself is level 1.
pub const MAX_DEPTH: usize = 100;
/// Bytes in an encoded document: MongoDB's 16 MiB, less room for our own keys.
pub const MAX_DOCUMENT_BYTES: usize = 16 * 1024 * 1024 - 64 * 1024;
/// Bytes in one schema file.
pub const MAX_SCHEMA_BYTES: usize = 4 * 1024 * 1024;
/// Bytes in a regular expression, in a schema or a filter.
pub const MAX_PATTERN_BYTES: usize = 32_000;
/// Nulls that an update may add to reach an index past the end of a list.
pub const MAX_LIST_PADDING: usize = 10_000;
/// How many times larger than its compressed size gzip input may grow, once past 64 MiB.
pub const MAX_GZIP_RATIO: u64 = 500;
/// Columns in a table.
pub const MAX_COLUMNS: usize = 200_000;
/// Bytes in a workbook, packed or unpacked, and in the cells of one of its sheets.
pub const MAX_WORKBOOK_BYTES: u64 = 2 << 30;
/// Bytes in a workbook's shared strings, styles and other XML that is held in memory.
pub const MAX_WORKBOOK_PART_BYTES: u64 = 256 << 20;

/// Between stages a value may outgrow a document, as `$lookup` before `$unwind` needs.
pub(crate) const MAX_WORKING_BYTES: usize = 100 * 1024 * 1024;
/// What one stage of a pipeline, or its results, may hold in memory.
pub(crate) const MAX_STAGE_BYTES: usize = 1024 * 1024 * 1024;
/// Documents that one `$densify` may add. It is MongoDB's default.
pub(crate) const MAX_DENSIFIED: usize = 500_000;

/// MongoDB stores deeper documents than we write, and a revision wraps its values.
pub(crate) const MAX_STORED_DEPTH: usize = 200;
/// What MongoDB stores in one document.
pub(crate) const MAX_STORED_BYTES: usize = 16 * 1024 * 1024;
