//! What a head knows of the fields that its document's history does not hold.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Mark, fingerprint};
use crate::value::{Step, View, show_steps};

/// How many of the newest writes without a revision a head remembers.
pub(super) const REMEMBERED_TOUCHES: usize = 8;

/// The part of a head that format 2 adds, where the document is not what replay gives.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Withheld {
    /// The fingerprint of the state that replay gives.
    pub recorded: u64,
    pub secrets: Secrets,
    pub touches: Touches,
}

/// Two checksums of the values behind the masks. They show that another program has changed one,
/// and if it is only one, which: the second sum then moves by that path's weight times the first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Secrets {
    pub(super) plain: u64,
    pub(super) weighted: u64,
}

/// The writes that changed only unrecorded fields. Having no revision, each leaves a random stamp
/// here instead, which moves the head and lets a writer in doubt find out whether it was stored.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Touches {
    pub(super) count: u64,
    /// Newest first.
    pub(super) stamps: [u32; REMEMBERED_TOUCHES],
}

impl Withheld {
    /// For `fields` of which history holds `recorded`. `None` if that is all of them.
    pub fn of(fields: View<'_>, recorded: View<'_>) -> Option<Withheld> {
        (fields != recorded).then(|| Withheld {
            recorded: fingerprint(Some(recorded)),
            secrets: Secrets::of(fields, recorded),
            touches: Touches::default(),
        })
    }
}

impl Secrets {
    /// The sums of what `fields` hold wherever `recorded` has a mask.
    pub fn of(fields: View<'_>, recorded: View<'_>) -> Secrets {
        let mut secrets = Secrets::default();
        visit_masks(
            recorded,
            Some(fields),
            &mut Vec::new(),
            &mut |steps, value| {
                let Some(value) = value else { return };
                let weight = weight_of(steps);
                let hash = xxh3_64_with_seed(value.bytes, weight.wrapping_add(value.tag as u64));
                secrets.plain = secrets.plain.wrapping_add(hash);
                secrets.weighted = secrets.weighted.wrapping_add(hash.wrapping_mul(weight));
            },
        );
        secrets
    }

    /// The masks of `recorded` behind which `fields` no longer hold what these sums were taken of.
    /// If there are several, the sums cannot say which, and all are named.
    pub fn changed(self, fields: View<'_>, recorded: View<'_>) -> Vec<Vec<Step>> {
        let now = Secrets::of(fields, recorded);
        if now == self {
            return Vec::new();
        }

        let masks = masks_in(recorded);
        let plain = now.plain.wrapping_sub(self.plain);
        let weighted = now.weighted.wrapping_sub(self.weighted);
        match masks
            .iter()
            .find(|steps| plain.wrapping_mul(weight_of(steps)) == weighted)
        {
            Some(only) => vec![only.clone()],
            None => masks,
        }
    }
}

/// Odd, so that multiplying by it loses nothing.
fn weight_of(steps: &[Step]) -> u64 {
    xxh3_64(show_steps(steps).as_bytes()) | 1
}

/// Where `recorded` has masks.
pub(crate) fn masks_in(recorded: View<'_>) -> Vec<Vec<Step>> {
    let mut masks = Vec::new();
    visit_masks(recorded, None, &mut Vec::new(), &mut |steps, _| {
        masks.push(steps.to_vec())
    });
    masks
}

/// Visits each mask in `recorded`, with what `fields` hold in its place.
fn visit_masks<'a>(
    recorded: View<'_>,
    fields: Option<View<'a>>,
    steps: &mut Vec<Step>,
    visit: &mut impl FnMut(&[Step], Option<View<'a>>),
) {
    if recorded == Mark::Masked.view() {
        return visit(steps, fields);
    }
    if !Mark::Masked.is_in(recorded) {
        return;
    }

    // A list's items have their indexes as keys.
    let real: foldhash::HashMap<&[u8], View<'a>> =
        fields.iter().flat_map(|fields| fields.entries()).collect();
    for (index, (key, child)) in recorded.entries().enumerate() {
        steps.push(if recorded.is_list() {
            Step::Index(index)
        } else {
            Step::Key(String::from_utf8_lossy(key).into())
        });
        visit_masks(child, real.get(key).copied(), steps, visit);
        steps.pop();
    }
}

impl Touches {
    /// These and one more.
    pub fn next(mut self) -> Touches {
        // The last bytes of a version 4 UUID are all random.
        let [.., a, b, c, d] = uuid::Uuid::new_v4().into_bytes();
        self.count = self.count.wrapping_add(1);
        self.stamps.rotate_right(1);
        self.stamps[0] = u32::from_be_bytes([a, b, c, d]);
        self
    }

    /// Whether the newest of `earlier` is among these. `None` if too many have followed to tell.
    #[cfg_attr(not(feature = "mongodb"), allow(dead_code))]
    pub fn include(self, earlier: Touches) -> Option<bool> {
        let Some(since) = self.count.checked_sub(earlier.count) else {
            return Some(false);
        };
        let stamp = self.stamps.get(usize::try_from(since).ok()?)?;
        Some(*stamp == earlier.stamps[0])
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;
    use crate::revision::samples::value;

    #[test]
    fn the_sums_name_one_changed_secret_and_otherwise_all() {
        let mask = Mark::Masked.view().to_bson();
        let recorded = value(bson!({ "a": &mask, "n": 1, "l": [{ "b": &mask }, { "b": &mask }] }));
        let written = value(bson!({ "a": "x", "n": 1, "l": [{ "b": "y" }, { "b": "z" }] }));
        let secrets = Secrets::of(written.view(), recorded.view());

        for (found, expected) in [
            (
                bson!({ "n": 2, "a": "x", "l": [{ "b": "y" }, { "b": "z" }] }),
                &[][..],
            ),
            (
                bson!({ "a": "x", "l": [{ "b": "y" }, { "b": "?" }] }),
                &["l.1.b"],
            ),
            (bson!({ "l": [{ "b": "y" }, { "b": "z" }] }), &["a"]),
            (
                bson!({ "a": "x", "l": [{ "b": "z" }, { "b": "y" }] }),
                &["a", "l.0.b", "l.1.b"],
            ),
        ] {
            let changed = secrets.changed(value(found).view(), recorded.view());
            let changed: Vec<String> = changed.iter().map(|steps| show_steps(steps)).collect();
            assert_eq!(changed, expected);
        }
    }

    #[test]
    fn a_touch_is_told_from_its_rival_until_it_is_forgotten() {
        let start = Touches::default().next();
        let ours = start.next();
        assert_eq!(start.include(ours), Some(false));
        assert_eq!(start.next().include(ours), Some(false));

        let mut later = ours;
        for _ in 0..REMEMBERED_TOUCHES {
            assert_eq!(later.include(ours), Some(true));
            later = later.next();
        }
        assert_eq!(later.include(ours), None);
    }
}
