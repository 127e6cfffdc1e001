//! A bare driver meddles at random between our writes, and a model says what must hold.
//!
//! Every write gives `n` a value that no other does. `COCONUT_TEST_SEEDS=100` runs that many seeds
//! in place of one for each server.

use std::collections::{BTreeMap, BTreeSet};

use coconut::bson::{Bson, DateTime, Document, doc};
use coconut::{Collection, Database, Error, mongodb};
use fastrand::Rng;

use super::mangling::manglings;
use super::{NOTES, faults, listing, moment, numbers, repair, set, theirs};
use crate::support::{Site, TestResult};

on_mongodb!(the_rest_stays_usable_and_the_past_readable);

const STEPS: usize = 150;
const OUR_IDS: i32 = 5;

async fn the_rest_stays_usable_and_the_past_readable(site: Site) -> TestResult {
    let seeds = std::env::var("COCONUT_TEST_SEEDS").map_or(Ok(1), |count| count.parse())?;
    for round in 0..seeds {
        let seed = 10 * round + site.kind as u64;
        println!("seed {seed}");
        let site = Site::new(site.kind);
        let mut world = World::new(&site, seed).await?;
        for _ in 0..STEPS {
            world.step().await?;
        }
        world.check_and_repair().await?;
    }
    Ok(())
}

/// What the model knows of one id.
#[derive(Default)]
struct Note {
    /// `None` unless it is live.
    n: Option<i32>,
    /// The collection has a document or a tombstone with this id.
    is_stored: bool,
    /// What history must hold, oldest first. `None` is a deletion.
    recorded: Vec<Option<i32>>,
    /// Another program has done something to it that is not recorded yet.
    is_meddled_with: bool,
}

impl Note {
    fn record(&mut self) {
        if self.recorded.last() != Some(&self.n) {
            self.recorded.push(self.n);
        }
        self.is_stored = true;
        self.is_meddled_with = false;
    }

    fn meddle(&mut self, n: Option<i32>, is_stored: bool) {
        self.n = n;
        self.is_stored = is_stored;
        // A copy that goes again before it is recorded leaves no trace.
        self.is_meddled_with = is_stored || !self.recorded.is_empty();
    }
}

struct World {
    rng: Rng,
    db: Database,
    ours: Collection,
    theirs: mongodb::Collection<Document>,
    notes: BTreeMap<i32, Note>,
    last_n: i32,
    /// Moments, each with what was recorded then.
    past: Vec<(DateTime, Vec<(i32, i32)>)>,
    /// Stored documents as they once were.
    backups: Vec<Document>,
}

impl World {
    async fn new(site: &Site, seed: u64) -> TestResult<World> {
        let db = site.open(NOTES).await?;
        Ok(World {
            rng: Rng::with_seed(seed),
            ours: db.collection("Note")?,
            db,
            theirs: theirs(site).await,
            notes: (0..OUR_IDS).map(|id| (id, Note::default())).collect(),
            last_n: 0,
            past: Vec::new(),
            backups: Vec::new(),
        })
    }

    fn note(&mut self, id: i32) -> &mut Note {
        self.notes.entry(id).or_default()
    }

    async fn step(&mut self) -> TestResult {
        let id = self.rng.i32(0..self.notes.len() as i32);
        self.last_n += 1;
        match self.rng.u32(0..20) {
            0..8 => self.write(id).await?,
            8..16 => self.meddle(id).await?,
            16..19 => self.mark_the_moment().await,
            _ => self.check_and_repair().await?,
        }

        let found = match self.ours.get(id).await {
            Err(Error::NotFound { .. }) => None,
            found => Some(found?.get("n")?),
        };
        assert_eq!(found, self.note(id).n, "note {id}");
        Ok(())
    }

    async fn write(&mut self, id: i32) -> TestResult {
        let mut n = Some(self.last_n);
        let is_unusual = self.rng.u32(0..3) == 0;
        let note = self.notes.entry(id).or_default();
        let last_live = note.recorded.iter().rev().find_map(|n| *n);
        println!("we write {n:?} to {id}, unusually: {is_unusual}");

        // A creation on a free id does not look back. Every other write first records what it finds.
        if note.is_stored || (is_unusual && last_live.is_some()) {
            note.record();
        }
        match note.n {
            Some(_) if is_unusual => {
                self.ours.delete(id).await?;
                n = None;
            }
            Some(_) => set(&self.ours, id, self.last_n).await?,
            None if is_unusual && last_live.is_some() => {
                self.ours.restore(id).await?;
                n = last_live;
            }
            None => drop(self.ours.create(doc! { "_id": id, "n": n }).await?),
        }
        note.n = n;
        note.record();
        Ok(())
    }

    async fn meddle(&mut self, id: i32) -> TestResult {
        // Otherwise our newest revisions are still pending in their documents.
        if self.rng.bool() {
            self.db.flush().await?;
        }
        let n = self.last_n;
        let this = doc! { "_id": id };
        let stored = self.theirs.find_one(this.clone()).await?;
        let note = self.note(id);
        let is_live = note.n.is_some();
        let is_sound = is_live && !note.is_meddled_with;
        // A document that comes without a known head may be older than all history, so as-of fails.
        let has_history = !note.recorded.is_empty();

        let action = self.rng.u32(0..13);
        println!("they do {action} with {n} to {id}: {stored:?}");
        match (action, stored) {
            (0, Some(mut stored)) if is_live && has_history => {
                stored.insert("n", n);
                self.theirs.replace_one(this, through_json(stored)).await?;
            }
            (1 | 2, Some(_)) if is_live && has_history => {
                let mangling = self.rng.choice(manglings()).unwrap();
                self.theirs
                    .update_one(this.clone(), doc! { "$set": { "n": n } })
                    .await?;
                // An `$inc` fails on what an earlier mangling left.
                let _ = self.theirs.update_one(this, mangling).await;
            }
            (3, _) if has_history => {
                self.theirs
                    .replace_one(this, doc! { "n": n })
                    .upsert(true)
                    .await?;
            }
            (4 | 5, _) if has_history => {
                let update = doc! { "$set": { "n": n } };
                self.theirs.update_one(this, update).upsert(true).await?;
            }
            (6 | 7, Some(_)) => {
                self.theirs.delete_one(this).await?;
                self.note(id).meddle(None, false);
                return Ok(());
            }
            (8 | 9, Some(stored)) if is_sound => return self.copy(stored).await,
            (10, Some(stored)) if is_sound => {
                self.backups.push(stored);
                return Ok(());
            }
            (11, _) => return self.put_back().await,
            (12, _) => return self.drop_the_collection().await,
            _ => return Ok(()),
        }
        self.note(id).meddle(Some(n), true);
        Ok(())
    }

    /// To a new id, or over another document.
    async fn copy(&mut self, mut stored: Document) -> TestResult {
        let id = self
            .rng
            .i32(0..2 * self.notes.len() as i32)
            .min(self.notes.len() as i32);
        let n = self.last_n;
        stored.extend(doc! { "_id": id, "n": n });
        self.theirs
            .replace_one(doc! { "_id": id }, stored)
            .upsert(true)
            .await?;
        self.note(id).meddle(Some(n), true);
        Ok(())
    }

    /// Saves on a fork stay pending, so it is repaired at once.
    async fn put_back(&mut self) -> TestResult {
        let Some(backup) = self.rng.choice(&self.backups).cloned() else {
            return Ok(());
        };
        let id = backup.get_i32("_id")?;
        let n = backup.get_i32("n")?;
        self.db.flush().await?;
        self.theirs
            .replace_one(doc! { "_id": id }, backup)
            .upsert(true)
            .await?;
        self.note(id).meddle(Some(n), true);
        self.repair().await
    }

    async fn drop_the_collection(&mut self) -> TestResult {
        self.theirs.drop().await?;
        for note in self.notes.values_mut() {
            note.meddle(None, false);
        }
        Ok(())
    }

    async fn mark_the_moment(&mut self) {
        let notes = self.notes.iter();
        let recorded = notes.filter_map(|(&id, note)| Some((id, (*note.recorded.last()?)?)));
        let recorded = recorded.collect();
        self.past.push((moment().await, recorded));
    }

    async fn check_and_repair(&mut self) -> TestResult {
        self.check_the_past().await?;
        let named: BTreeSet<_> = faults(&self.db)
            .await?
            .iter()
            .map(|fault| fault.1)
            .collect();
        let meddled_with = self.notes.iter().filter(|(_, note)| note.is_meddled_with);
        assert_eq!(named, meddled_with.map(|(&id, _)| Some(id)).collect());

        self.repair().await?;
        let live = self
            .notes
            .iter()
            .filter_map(|(&id, note)| Some((id, note.n?)));
        assert_eq!(listing(&self.db).await?, Vec::from_iter(live));
        self.check_the_past().await
    }

    async fn repair(&mut self) -> TestResult {
        println!("we repair");
        repair(&self.db).await?;
        for note in self.notes.values_mut().filter(|note| note.is_meddled_with) {
            note.record();
        }
        Ok(())
    }

    async fn check_the_past(&mut self) -> TestResult {
        for _ in 0..4 {
            if let Some((moment, recorded)) = self.rng.choice(&self.past) {
                assert_eq!(
                    &listing(&self.db.as_of(*moment)).await?,
                    recorded,
                    "at {moment}"
                );
            }
        }

        for (&id, note) in &self.notes {
            if note.recorded.is_empty() {
                continue;
            }
            // A backup of an earlier life is recorded there too, so history may hold more.
            let history = numbers(&self.ours, id).await?;
            let mut rest = history.iter();
            let has_all = note.recorded.iter().all(|n| rest.any(|held| held == n));
            assert!(
                has_all,
                "note {id} has {history:?}, not {:?}",
                note.recorded
            );
        }
        Ok(())
    }
}

/// As a program leaves it that has sent it through JSON: what JSON lacks has become text.
fn through_json(stored: Document) -> Document {
    fn plain(value: Bson) -> Bson {
        match value {
            Bson::Document(fields) => through_json(fields).into(),
            Bson::Array(items) => items.into_iter().map(plain).collect(),
            Bson::Int64(number) => Bson::Int32(number as i32),
            Bson::Binary(_) | Bson::ObjectId(_) | Bson::DateTime(_) => value.to_string().into(),
            other => other,
        }
    }
    stored
        .into_iter()
        .map(|(key, value)| (key, plain(value)))
        .collect()
}
