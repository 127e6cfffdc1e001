//! Random moves, sorts, twins and edits under a schema that changes, held against a model that
//! knows which item is which.
//!
//! Each undo, revert, blame and history must be the model's or a refusal. Where there are keys, only
//! a real clash may be refused. Where there are none, a floor is set on how many are answered.
//! `COCONUT_TEST_SEEDS=100` runs that many seeds in place of the usual few.

mod shape;
mod steps;
mod undoing;

use coconut::bson::{Bson, Document};
use coconut::{Collection, Database, Error, HistoryEntry, OperationId, RevisionKind};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::support::{Site, StoreKind, TestResult};
use shape::{Leaf, Lists, Stage, TOP};
use steps::{Generator, KEYS};
use undoing::Undoing;

on_every_store!(every_answer_about_items_is_the_models_or_a_refusal);

const STEPS_IN_A_STAGE: usize = 14;

async fn every_answer_about_items_is_the_models_or_a_refusal(site: Site) -> TestResult {
    let usual = match site.kind {
        StoreKind::Embedded => 20,
        _ => 4,
    };
    let seeds = std::env::var("COCONUT_TEST_SEEDS").map_or(Ok(usual), |count| count.parse())?;
    let mut databases = Vec::new();
    for stage in Stage::ALL {
        databases.push(site.open(&stage.yaml()).await?);
    }

    let mut tally = Tally::default();
    for seed in 0..seeds {
        let mut run = Run::start(&databases, seed, &mut tally).await?;
        let outcome = run.through_every_stage().await;
        if outcome.is_err() {
            println!("{}", run.story());
        }
        outcome?;
    }
    assert_eq!(databases[databases.len() - 1].verify().await?.faults, []);

    println!("{tally:?}");
    let seeds = seeds as usize;
    tally.keyed.assert_floors(seeds, [100; 3]);
    tally.unkeyed.assert_floors(seeds, [80, 80, 75]);
    assert!(tally.clashes >= seeds && tally.entries >= 25 * seeds);
    Ok(())
}

#[derive(Debug, Default)]
struct Tally {
    keyed: Questions,
    unkeyed: Questions,
    /// Undos that were refused for a real clash.
    clashes: usize,
    /// Entries of histories by key.
    entries: usize,
}

impl Tally {
    fn of(&mut self, is_keyed: bool) -> &mut Questions {
        if is_keyed {
            &mut self.keyed
        } else {
            &mut self.unkeyed
        }
    }
}

/// Only those that the model has an answer to.
#[derive(Debug, Default)]
struct Questions {
    undos: Share,
    reverts: Share,
    blames: Share,
}

impl Questions {
    #[track_caller]
    fn assert_floors(&self, least_asked: usize, percentages: [usize; 3]) {
        let shares = [&self.undos, &self.reverts, &self.blames];
        for (share, percentage) in shares.into_iter().zip(percentages) {
            assert!(share.asked >= least_asked, "{self:?}");
            assert!(100 * share.answered >= percentage * share.asked, "{self:?}");
        }
    }
}

#[derive(Debug, Default)]
struct Share {
    asked: usize,
    answered: usize,
}

impl Share {
    fn count(&mut self, is_answered: bool) {
        self.asked += 1;
        self.answered += usize::from(is_answered);
    }
}

struct Version {
    lists: Lists,
    /// The schema that it was written under.
    stage: Stage,
    /// `None` if it is not to be undone.
    operation: Option<OperationId>,
}

struct Run<'a> {
    databases: &'a [Database],
    stage: Stage,
    /// The seed too.
    id: i32,
    generator: Generator,
    /// Version 1 is at index 0.
    versions: Vec<Version>,
    /// For each list, the last index at which an undo or a revert did several things at once to
    /// items without keys. That can look just like a plainer change, so nothing is asked across it.
    blurred_at: [usize; 3],
    tally: &'a mut Tally,
}

fn ensure(holds: bool, fault: impl FnOnce() -> String) -> TestResult {
    if holds { Ok(()) } else { Err(fault().into()) }
}

impl<'a> Run<'a> {
    async fn start(databases: &'a [Database], id: i32, tally: &'a mut Tally) -> TestResult<Self> {
        let mut generator = Generator::new(id as u64);
        let lists = TOP.map(|kind| generator.list(kind, 3));
        let stage = Stage::Undeclared;
        let orders = databases[0].collection("Order")?;
        orders.create(stage.render(id, &lists)).await?;

        Ok(Run {
            databases,
            stage,
            id,
            generator,
            versions: vec![Version {
                lists,
                stage,
                operation: None,
            }],
            blurred_at: [0; 3],
            tally,
        })
    }

    fn story(&self) -> String {
        let mut story = format!("seed {}", self.id);
        for (index, pair) in self.versions.windows(2).enumerate() {
            for (list, kind) in TOP.into_iter().enumerate() {
                let [old, new] = [0, 1].map(|side| &pair[side].lists[list]);
                if old != new {
                    story += &format!("\nversion {}, {kind:?}: {old:?} to {new:?}", index + 2);
                }
            }
        }
        story
    }

    fn db(&self) -> &'a Database {
        &self.databases[self.stage as usize]
    }

    fn orders(&self) -> Collection {
        self.db().collection("Order").unwrap()
    }

    fn newest(&self) -> &Version {
        &self.versions[self.versions.len() - 1]
    }

    async fn through_every_stage(&mut self) -> TestResult {
        for stage in Stage::ALL {
            self.stage = stage;
            // Otherwise the next write migrates it, and until then it is asked about as it is stored.
            if self.generator.random.random() {
                self.orders().migrate().await?;
                self.note_migration();
            }

            for _ in 0..STEPS_IN_A_STAGE {
                match self.generator.random.random_range(0..100) {
                    // The history from before there was a key is asked about once there is one.
                    _ if stage == Stage::Undeclared => self.save().await?,
                    0..30 => self.undo().await?,
                    30..45 => self.revert_one_value().await?,
                    45..47 => self.revert().await?,
                    _ => self.save().await?,
                }
            }
            if stage > Stage::Undeclared {
                self.check_blame().await?;
                self.check_histories().await?;
            }
        }
        self.check_log().await
    }

    fn note_migration(&mut self) {
        if self.newest().stage.version() < self.stage.version() {
            self.push(self.newest().lists.clone(), None);
        }
    }

    fn push(&mut self, lists: Lists, operation: Option<OperationId>) {
        self.versions.push(Version {
            lists,
            stage: self.stage,
            operation,
        });
    }

    /// Takes in a write that must have left `lists`.
    async fn wrote(&mut self, mut lists: Lists, operation: Option<OperationId>) -> TestResult {
        let order = self.orders().get(self.id).await?;
        let found = order.to_document()?;
        let expected = self.stage.render(self.id, &lists);
        ensure(found == expected, || format!("got {found}\nnot {expected}"))?;

        let old = self.newest().lists.clone();
        if found != self.stage.render(self.id, &old) {
            self.note_migration();
            for (list, kind) in TOP.into_iter().enumerate() {
                if !self.generator.settle(kind, &old[list], &mut lists[list]) {
                    self.blurred_at[list] = self.versions.len();
                }
            }
            self.push(lists, operation);
        } else if order.version() > self.versions.len() as u64 {
            self.note_migration();
        }
        ensure(order.version() == self.versions.len() as u64, || {
            format!("it is at version {}", order.version())
        })
    }

    async fn save(&mut self) -> TestResult {
        let list = self.generator.random.random_range(0..TOP.len());
        let kind = TOP[list];
        let mut lists = self.newest().lists.clone();
        let Some(items) = self.generator.change(kind, &lists[list]) else {
            return Ok(());
        };

        let mut order = self.orders().get(self.id).await?;
        order.set(
            self.stage.list_name(kind),
            self.stage.render_list(kind, &items),
        )?;
        order.save().await?;
        lists[list] = items;
        self.note_migration();
        self.push(lists, order.last_operation());
        Ok(())
    }

    /// The index of a version, most often a recent one.
    fn pick_version(&mut self) -> usize {
        let random = &mut self.generator.random;
        let reach = if random.random_ratio(3, 4) { 8 } else { 30 };
        (self.versions.len() - 1).saturating_sub(random.random_range(0..reach))
    }

    async fn undo(&mut self) -> TestResult {
        let index = self.pick_version();
        let Some(operation) = self.versions[index].operation else {
            return Ok(());
        };

        let mut undoing = Undoing::default();
        let mut expected = Vec::new();
        for (list, kind) in TOP.into_iter().enumerate() {
            let before = &self.versions[index - 1].lists[list];
            let since = self.versions[index..].iter();
            let since: Vec<_> = since.map(|version| &version.lists[list][..]).collect();
            expected.push(undoing.list(kind, before, &since));
            if undoing.is_unkeyed && before != since[0] && index <= self.blurred_at[list] {
                return Ok(());
            }
        }

        let outcome = match self.db().undo(operation).await {
            Err(Error::Refused(why)) => Err(why),
            other => Ok(other?.operation),
        };
        let asked = format!("the undo of version {} gave {outcome:?}", index + 1);
        let Some(expected) = expected.into_iter().collect::<Option<Vec<_>>>() else {
            self.tally.clashes += 1;
            return ensure(outcome.is_err(), || format!("{asked} despite a clash"));
        };
        if !undoing.is_contested {
            (self.tally.of(!undoing.is_unkeyed).undos).count(outcome.is_ok());
        }
        let Ok(undo) = outcome else {
            let may_refuse = undoing.is_unkeyed || undoing.is_contested;
            return ensure(may_refuse, || format!("{asked} without a clash"));
        };

        let found: Document = self.orders().get(self.id).await?.to_document()?;
        let mut lists = Lists::default();
        for (list, kind) in TOP.into_iter().enumerate() {
            let seen = self.stage.parse_list(kind, &found);
            lists[list] = (expected[list].recognise(kind, &seen))
                .ok_or_else(|| format!("{asked}: {seen:?}\nnot {:?}", expected[list]))?;
        }
        self.versions[index].operation = None;
        self.wrote(lists, Some(undo)).await
    }

    async fn revert(&mut self) -> TestResult {
        let index = self.pick_version();
        let order = self.orders().revert(self.id, index as u64 + 1).await?;
        self.wrote(self.versions[index].lists.clone(), order.last_operation())
            .await
    }

    async fn revert_one_value(&mut self) -> TestResult {
        let index = self.pick_version();
        let mut lists = self.newest().lists.clone();
        let then = &self.versions[index].lists;

        // Most values are as they were, and to put one of those back would show little.
        let mut leaves = Leaf::all(&lists);
        leaves.retain(|leaf| leaf.is_keyed() || index >= self.blurred_at[leaf.list]);
        let random = &mut self.generator.random;
        let weight = |leaf: &Leaf| match leaf.value(then) {
            Some(value) if Some(value) != leaf.value(&lists) => 20,
            _ => 1,
        };
        let Ok(&leaf) = leaves.choose_weighted(random, weight) else {
            return Ok(());
        };
        let path = if leaf.is_keyed() && random.random() {
            leaf.path_by_key(self.stage)
        } else {
            leaf.path_by_position(self.stage, &lists)
        };

        let reverting = self.orders().revert(self.id, index as u64 + 1);
        let outcome = match reverting.path(&path).await {
            Err(Error::Refused(why)) => Err(why),
            other => Ok(other?.last_operation()),
        };
        let asked = format!("`{path}` back to version {} gave {outcome:?}", index + 1);
        let Some(value) = leaf.value(then) else {
            return ensure(outcome.is_err(), || format!("{asked} for a later item"));
        };
        (self.tally.of(leaf.is_keyed()).reverts).count(outcome.is_ok());
        let Ok(operation) = outcome else {
            return ensure(!leaf.is_keyed(), || asked);
        };

        leaf.set(&mut lists, value);
        let written = self.wrote(lists, operation).await;
        written.map_err(|error| format!("{asked}: {error}").into())
    }

    /// The versions that changed `leaf`, oldest first, with its value.
    fn history_of(&self, leaf: Leaf) -> Vec<(u64, Option<i32>)> {
        let mut entries = Vec::new();
        let mut last = None;
        for (number, version) in (1..).zip(&self.versions) {
            let value = leaf.value(&version.lists);
            if value != last {
                entries.push((number, value));
            }
            last = value;
        }
        entries
    }

    async fn check_blame(&mut self) -> TestResult {
        let blames = self.orders().blame_with_doubts(self.id).await?;
        let is_refused = matches!(self.orders().blame(self.id).await, Err(Error::Refused(_)));
        ensure(
            is_refused != blames.iter().all(|blame| blame.is_certain),
            || "blame is refused without a doubt, or answered despite one".into(),
        )?;

        for leaf in Leaf::all(&self.newest().lists) {
            let (written, _) = self.history_of(leaf).pop().unwrap();
            let blurred_at = self.blurred_at[leaf.list] as u64;
            if !leaf.is_keyed() && blurred_at > 0 && written <= blurred_at + 1 {
                continue;
            }

            let path = leaf.path_by_position(self.newest().stage, &self.newest().lists);
            let blame = blames.iter().find(|blame| blame.path == path);
            let blame = blame.ok_or_else(|| format!("blame lacks `{path}`"))?;
            (self.tally.of(leaf.is_keyed()).blames).count(blame.is_certain);

            let is_right = if blame.is_certain {
                blame.entry.version() == written
            } else {
                !leaf.is_keyed() && blame.entry.version() >= written
            };
            ensure(is_right, || format!("{blame:?}, not version {written}"))?;
        }
        Ok(())
    }

    async fn check_histories(&mut self) -> TestResult {
        for item in 0..KEYS {
            let random = &mut self.generator.random;
            let list = random.random_range(0..2);
            let is_of_a_part = list == 0 && random.random_ratio(1, 3);
            let leaf = Leaf {
                list,
                item,
                part: is_of_a_part.then(|| random.random_range(0..KEYS)),
                field: random.random_range(0..2),
            };

            let path = leaf.path_by_key(self.stage);
            let forwards = self.orders().history(self.id, &path).oldest_first();
            let forwards = numbers(forwards.all().await?);
            let mut backwards = numbers(self.orders().history(self.id, &path).all().await?);
            backwards.reverse();

            let expected = self.history_of(leaf);
            self.tally.entries += expected.len();
            ensure(forwards == expected && backwards == expected, || {
                format!("`{path}` had {expected:?}, not {forwards:?} or {backwards:?}")
            })?;
        }
        Ok(())
    }

    /// However a change was stored, the log never has an item take another's key.
    async fn check_log(&self) -> TestResult {
        let log = self.db().log().of_document("Order", self.id).await?;
        for revision in log {
            for change in revision.changes() {
                let last = change.path().rsplit_once('.').map(|(_, last)| last);
                let is_of_a_key = matches!(last, Some("sku" | "code" | "_id"));
                ensure(
                    !is_of_a_key || revision.kind() == RevisionKind::Migrate,
                    || format!("version {} has {change:?}", revision.version()),
                )?;
            }
        }
        Ok(())
    }
}

fn numbers(entries: Vec<HistoryEntry>) -> Vec<(u64, Option<i32>)> {
    let entries = entries.iter();
    entries
        .map(|entry| (entry.version(), entry.value().and_then(Bson::as_i32)))
        .collect()
}
