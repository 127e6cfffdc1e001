//! Random histories, held against a model that keeps each version whole.
//!
//! `COCONUT_TEST_SEEDS=100` runs that many seeds in place of the usual few.

mod generate;
mod oracle;

use coconut::bson::{Bson, DateTime, Document, doc};
use coconut::{Collection, Database, Error, RevisionKind};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Site, StoreKind, TestResult};
use oracle::{Oracle, is_partly_erased, visible};

on_every_store!(random_histories_agree_with_the_model);

const STEPS: i64 = 120;

async fn random_histories_agree_with_the_model(site: Site) -> TestResult {
    let usual = if site.kind == StoreKind::Embedded {
        4
    } else {
        2
    };
    let seeds = std::env::var("COCONUT_TEST_SEEDS").map_or(Ok(usual), |count| count.parse())?;
    let db = site.open("Note: any").await?;
    for seed in 0..seeds {
        let random = StdRng::seed_from_u64(seed as u64);
        let mut run = Run {
            db: db.clone(),
            id: seed,
            random,
            oracle: Oracle::default(),
            date: 0,
        };
        for step in 1..=STEPS {
            run.date = step * 1000;
            // Odd seeds erase, and even ones keep a history long enough to cross several snapshots.
            run.step(seed % 2 == 1)
                .await
                .map_err(|error| format!("seed {seed}, step {step}: {error}"))?;
            if step % (STEPS / 2) == 0 {
                run.compare_versions().await?;
                run.compare_histories().await?;
            }
        }
        assert_eq!(db.verify().await?.faults, [], "seed {seed}");
    }
    Ok(db.close().await?)
}

struct Run {
    db: Database,
    /// The seed too.
    id: i32,
    random: StdRng,
    oracle: Oracle,
    date: i64,
}

fn dotted<S: AsRef<str>>(path: &[S]) -> String {
    path.iter()
        .map(|part| part.as_ref().replace('.', "\\."))
        .collect::<Vec<_>>()
        .join(".")
}

fn found(outcome: coconut::Result<coconut::Document>) -> coconut::Result<Option<Document>> {
    match outcome {
        Err(Error::NotFound { .. }) => Ok(None),
        other => other?.to_document().map(Some),
    }
}

/// The top-level keys whose values differ.
fn changed_keys(old: &Document, new: &Document) -> Vec<String> {
    old.keys()
        .chain(new.keys())
        .filter(|key| old.get(key) != new.get(key))
        .cloned()
        .collect()
}

impl Run {
    fn dated(&self) -> Database {
        self.db.with_date(DateTime::from_millis(self.date))
    }

    fn notes(&self) -> Collection {
        self.dated().collection("Note").unwrap()
    }

    async fn step(&mut self, erases: bool) -> TestResult {
        match (self.random.random_range(0..100), self.oracle.live()) {
            _ if self.oracle.versions.is_empty() => self.create().await?,
            (0..4, _) if erases => self.redact().await?,
            (4..6, _) if erases => self.prune().await?,
            (6..12, _) => self.revert().await?,
            (12..26, _) => self.undo().await?,
            (26..28, Some(_)) => {
                let deleted = self.notes().delete(self.id).await?;
                self.oracle.push(self.date, Some(deleted.operation), None);
            }
            (_, Some(fields)) => self.edit(fields).await?,
            (0..40, None) => self.redact_or_create(erases).await?,
            (_, None) => self.restore().await?,
        }
        let live = found(self.notes().get(self.id).await)?;
        assert_eq!(
            live,
            self.oracle.live(),
            "seed {} at {}",
            self.id,
            self.date
        );
        Ok(())
    }

    async fn redact_or_create(&mut self, erases: bool) -> TestResult {
        if erases && self.random.random() {
            self.redact().await
        } else {
            self.create().await
        }
    }

    async fn create(&mut self) -> TestResult {
        let mut fields = doc! { "_id": self.id };
        (0..4).for_each(|_| generate::edit(&mut self.random, &mut fields, 0));
        let note = self.notes().create(fields.clone()).await?;
        self.oracle
            .push(self.date, note.last_operation(), Some(fields));
        Ok(())
    }

    async fn edit(&mut self, old: Document) -> TestResult {
        let mut new = old.clone();
        (0..self.random.random_range(1..3))
            .for_each(|_| generate::edit(&mut self.random, &mut new, 0));
        let mut note = self.notes().get(self.id).await?;
        for key in changed_keys(&old, &new) {
            match new.get(&key) {
                Some(value) => note.set(&dotted(&[key]), value.clone())?,
                None => drop(note.unset(&dotted(&[key]))?),
            }
        }
        note.save().await?;
        self.oracle
            .save(self.date, note.last_operation(), Some(new));
        assert_eq!(
            note.version(),
            self.oracle.newest().number,
            "seed {} at {}",
            self.id,
            self.date
        );
        Ok(())
    }

    async fn restore(&mut self) -> TestResult {
        let last = self
            .oracle
            .versions
            .iter()
            .rev()
            .find_map(|version| version.fields.clone());
        let outcome = self.notes().restore(self.id).await;
        let Some(last) = last else {
            assert!(
                matches!(outcome, Err(Error::NoHistory { .. })),
                "{outcome:?}"
            );
            return self.create().await;
        };
        self.oracle.push(
            self.date,
            outcome?.last_operation(),
            Some(visible(&last, None)),
        );
        Ok(())
    }

    async fn revert(&mut self) -> TestResult {
        let version =
            &self.oracle.versions[self.random.random_range(0..self.oracle.versions.len())];
        let outcome = self.notes().revert(self.id, version.number).await;
        match version
            .fields
            .as_ref()
            .map(|then| visible(then, self.oracle.live().as_ref()))
        {
            None => assert!(matches!(outcome, Err(Error::Refused(_))), "{outcome:?}"),
            fields => self
                .oracle
                .save(self.date, outcome?.last_operation(), fields),
        }
        Ok(())
    }

    /// The model knows the outcome where the operation is the newest, or later ones kept to other
    /// top-level keys. Otherwise it may be refused, but must leave alone the keys that it never had.
    async fn undo(&mut self) -> TestResult {
        let versions = &self.oracle.versions;
        let index = versions
            .len()
            .saturating_sub(self.random.random_range(1..5));
        let (Some(operation), true) = (versions[index].operation, index > 0) else {
            return Ok(());
        };
        let (before, later) = (versions[index - 1].fields.clone(), &versions[index..]);
        let outcome = self.dated().undo(operation).await;
        let actual = found(self.notes().get(self.id).await)?;
        let states: Option<Vec<&Document>> = later
            .iter()
            .map(|version| version.fields.as_ref())
            .collect();
        let mut expected =
            (later.len() == 1).then(|| before.as_ref().map(|fields| visible(fields, None)));
        if let (Some(before), Some(states), Some(mut now)) = (&before, states, self.oracle.live()) {
            let ours = changed_keys(before, states[0]);
            let theirs: Vec<_> = states
                .windows(2)
                .flat_map(|pair| changed_keys(pair[0], pair[1]))
                .collect();
            let touched = changed_keys(&now, actual.as_ref().ok_or("the undo deleted it")?);
            assert!(
                touched.iter().all(|key| ours.contains(key)),
                "seed {} at {}",
                self.id,
                self.date
            );
            let is_erased = |key: &String| before.get(key).is_some_and(is_partly_erased);
            if !ours
                .iter()
                .any(|key| theirs.contains(key) || is_erased(key))
            {
                for key in ours {
                    match before.get(&key) {
                        Some(value) => now.insert(key, value.clone()),
                        None => now.remove(key),
                    };
                }
                expected = Some(Some(now));
            }
        }
        match (outcome, expected) {
            (Err(Error::Refused(_)), None) => {}
            (outcome, expected) => {
                self.oracle.save(
                    self.date,
                    Some(outcome?.operation),
                    expected.unwrap_or(actual),
                );
                self.oracle.versions[index].operation = None;
            }
        }
        Ok(())
    }

    async fn redact(&mut self) -> TestResult {
        let path: Vec<_> = (0..self.random.random_range(1..3))
            .map(|_| generate::key(&mut self.random))
            .collect();
        self.notes().redact(self.id, &dotted(&path)).await?;
        self.oracle.redact(self.date, &path);
        Ok(())
    }

    async fn prune(&mut self) -> TestResult {
        let (count, keep) = (self.oracle.versions.len(), self.random.random_range(1..50));
        let prune = self.notes().prune().id(self.id);
        let doomed = count.saturating_sub(keep);
        let pruned = match self.random.random() {
            true => prune.keep(keep as u64).await?,
            false => {
                prune
                    .before(DateTime::from_millis(self.oracle.versions[doomed].date + 1))
                    .await?
            }
        };
        assert_eq!(pruned.revisions, doomed as u64, "seed {}", self.id);
        self.oracle.versions.drain(..doomed);
        Ok(())
    }

    async fn compare_versions(&self) -> TestResult {
        let (notes, seed, oldest) = (self.notes(), self.id, &self.oracle.versions[0]);
        let then = |date| {
            self.db
                .as_of(DateTime::from_millis(date))
                .collection("Note")
        };
        for version in &self.oracle.versions {
            let (number, expected) = (
                version.number,
                version.fields.as_ref().map(|fields| visible(fields, None)),
            );
            assert_eq!(
                found(notes.get_at_version(seed, number).await)?,
                expected,
                "seed {seed}, version {number}"
            );
            let moment = then(version.date + number as i64 % 2 * 999)?;
            assert_eq!(
                found(moment.get(seed).await)?,
                expected,
                "seed {seed}, as of version {number}"
            );
        }
        assert_eq!(found(then(999)?.get(seed).await)?, None);
        if oldest.number > 1 {
            assert!(matches!(
                notes.get_at_version(seed, oldest.number - 1).await,
                Err(Error::NoHistory { .. })
            ));
            assert!(matches!(
                then(oldest.date - 1)?.get(seed).await,
                Err(Error::NoHistory { .. })
            ));
        }
        let log = self.db.log().of_document("Note", seed).await?;
        let logged = log
            .iter()
            .rev()
            .map(|revision| (revision.version(), revision.date().timestamp_millis()));
        assert!(
            logged.eq(self
                .oracle
                .versions
                .iter()
                .map(|version| (version.number, version.date)))
        );
        assert!(
            oldest.number > 1
                || log
                    .last()
                    .is_some_and(|first| first.kind() == RevisionKind::Create)
        );
        Ok(())
    }

    async fn compare_histories(&self) -> TestResult {
        for path in self.oracle.paths() {
            let (text, expected) = (dotted(&path), self.oracle.history(&path));
            let plain = |entries: Vec<coconut::HistoryEntry>| -> Vec<(u64, Option<Bson>, bool)> {
                entries
                    .iter()
                    .map(|entry| (entry.version(), entry.value().cloned(), entry.is_redacted()))
                    .collect()
            };
            let forwards = plain(
                self.notes()
                    .history(self.id, &text)
                    .oldest_first()
                    .all()
                    .await?,
            );
            let mut backwards = plain(self.notes().history(self.id, &text).all().await?);
            backwards.reverse();
            assert_eq!(forwards, backwards, "seed {}, path {text}", self.id);
            // A revision that changed only an erased value is still listed; the model cannot see it.
            let known = forwards
                .into_iter()
                .filter(|(version, _, is_redacted)| {
                    !is_redacted || expected.iter().any(|known| known.0 == *version)
                })
                .map(|(version, value, _)| (version, value));
            assert_eq!(
                known.collect::<Vec<_>>(),
                expected,
                "seed {}, path {text}",
                self.id
            );
        }
        Ok(())
    }
}
