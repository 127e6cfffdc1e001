//! Working through many documents in bounded memory.

use super::commit::{BATCH, BATCH_BYTES};

/// Takes items until they fill a batch.
pub(super) fn take_batch<T>(
    items: &mut impl Iterator<Item = T>,
    size: impl Fn(&T) -> usize,
) -> Vec<T> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH && bytes < BATCH_BYTES {
        let Some(item) = items.next() else { break };
        bytes += size(&item);
        batch.push(item);
    }
    batch
}

/// A short stand-in for an id or a key, for sets that must hold millions.
pub(super) type Digest = [u32; 3];

pub(super) fn digest(key: &[u8]) -> Digest {
    let hash = xxhash_rust::xxh3::xxh3_128(key);
    [hash as u32, (hash >> 32) as u32, (hash >> 64) as u32]
}
