//! The limits that keep a query from filling the memory or the stack.

use super::error::{Result, require};
use crate::limits::{MAX_STAGE_BYTES, MAX_STORED_DEPTH, MAX_WORKING_BYTES};
use crate::value::{Builder, View, depth};

/// What a value costs to keep beyond its bytes: its handle, and the allocator's share.
const OVERHEAD_BYTES: usize = 48;
/// A length, a type, and the ends of a key and of the container.
const LEAST_BYTES_PER_LEVEL: usize = 7;

pub(super) fn check_size(size: usize) -> Result<()> {
    require!(
        size <= MAX_WORKING_BYTES,
        "a computed value would be larger than {MAX_WORKING_BYTES} bytes"
    );
    Ok(())
}

/// Adds an item to a list that a query could make as long as it likes.
pub(super) fn push(list: &mut Builder, item: View<'_>) -> Result<()> {
    check_size(list.size() + item.bytes.len())?;
    list.push(item);
    Ok(())
}

/// Whatever builds on its own output could otherwise deepen it until a walk overflows the stack.
pub(super) fn check_depth(value: View<'_>) -> Result<()> {
    let is_too_small = value.bytes.len() < MAX_STORED_DEPTH * LEAST_BYTES_PER_LEVEL;
    require!(
        is_too_small || depth(value) <= MAX_STORED_DEPTH,
        "a computed value is nested more than {MAX_STORED_DEPTH} levels deep"
    );
    Ok(())
}

/// The memory that one stage holds.
#[derive(Debug, Default)]
pub(super) struct Budget {
    bytes: usize,
}

impl Budget {
    /// Counts one more value that is kept.
    pub fn keep(&mut self, stage: &str, bytes: usize) -> Result<()> {
        self.resize(stage, 0, bytes + OVERHEAD_BYTES)
    }

    /// Counts a change in the size of something that is kept.
    pub fn resize(&mut self, stage: &str, before: usize, after: usize) -> Result<()> {
        self.bytes = (self.bytes + after).saturating_sub(before);
        require!(
            self.bytes <= MAX_STAGE_BYTES,
            "`{stage}` would hold more than {MAX_STAGE_BYTES} bytes in memory; filter or project before it"
        );
        Ok(())
    }
}
