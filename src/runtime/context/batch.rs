//! Working through many documents in bounded memory.

/// How many documents a bulk call writes at once.
pub(crate) const BATCH_DOCUMENTS: usize = 1000;
/// About how many bytes it writes at once.
pub(crate) const BATCH_BYTES: usize = 8 << 20;

/// Takes items until they fill a batch. The item that passes [`BATCH_BYTES`] is still taken, so
/// that a batch is empty only at the end.
pub(crate) fn take_batch<T>(
    items: &mut impl Iterator<Item = T>,
    size_of: impl Fn(&T) -> usize,
) -> Vec<T> {
    let mut batch = Vec::new();
    let mut bytes = 0;
    while !is_full(batch.len(), bytes) {
        let Some(item) = items.next() else { break };
        bytes += size_of(&item);
        batch.push(item);
    }
    batch
}

pub(crate) fn is_full(documents: usize, bytes: usize) -> bool {
    documents >= BATCH_DOCUMENTS || bytes >= BATCH_BYTES
}

/// A short stand-in for an id or a key, for sets that must hold millions.
pub(crate) type Digest = [u32; 3];

pub(crate) fn digest(key: &[u8]) -> Digest {
    let hash = xxhash_rust::xxh3::xxh3_128(key);
    [hash as u32, (hash >> 32) as u32, (hash >> 64) as u32]
}

/// Equal for ids that MongoDB takes as one, such as 1 and 1.0.
pub(crate) fn digest_of(value: crate::value::View<'_>) -> Digest {
    digest(&crate::value::key_of(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_ends_at_its_count() {
        let mut items = 0..BATCH_DOCUMENTS + 1;
        assert_eq!(take_batch(&mut items, |_| 1).len(), BATCH_DOCUMENTS);
        assert_eq!(take_batch(&mut items, |_| 1), [BATCH_DOCUMENTS]);
        assert!(take_batch(&mut items, |_| 1).is_empty());
    }

    #[test]
    fn an_item_larger_than_a_batch_is_still_taken() {
        let mut sizes = [1, 2 * BATCH_BYTES, 1].into_iter();
        assert_eq!(take_batch(&mut sizes, |size| *size), [1, 2 * BATCH_BYTES]);
    }
}
