//! Random writes, reverts and undos, while the schema's options come and go.
//!
//! Whatever happens, `verify` stays clean, no value that was written under a mask gets into history,
//! and taking changes back never alters a withheld value or hands it to another item.

use std::collections::BTreeMap;

use coconut::bson::{Bson, Document, doc};
use coconut::{Database, Error, OperationId};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::history_holds;
use crate::support::{Site, StoreKind, TestResult};

on_every_store!(withheld_values_stay_out_of_history_and_with_their_owners);

const STEPS: u32 = 100;

const WITHHOLDING: &str = "
U:
  _id: int
  n: int
  pin: {str: any, history: masked}
  seen: {int: any, history: false}
  at: {datetime: any, auto: updated}
  cards:
    range: all
    list:
      - dict: {_id: int, n: int, pin: {str: any, history: masked}, seen: {int: any, history: false}}";
const PLAIN: &str = "U: any";

async fn withheld_values_stay_out_of_history_and_with_their_owners(site: Site) -> TestResult {
    let usual = if site.kind == StoreKind::Embedded {
        3
    } else {
        1
    };
    let seeds = std::env::var("COCONUT_TEST_SEEDS").map_or(Ok(usual), |count| count.parse())?;
    let withholding = site.open(WITHHOLDING).await?;
    let plain = site.open(PLAIN).await?;

    let mut taken_back = 0;
    for seed in 0..seeds {
        let mut run = Run {
            id: seed,
            random: StdRng::seed_from_u64(seed as u64),
            serial: 0,
            operations: Vec::new(),
            taken_back: 0,
        };
        withholding
            .collection("U")?
            .create(doc! { "_id": seed })
            .await?;

        for step in 0..STEPS {
            // Even seeds keep to one schema.
            let masks = seed % 2 == 0 || run.random.random_ratio(3, 4);
            let db = if masks { &withholding } else { &plain };
            let outcome = run.step(db, masks).await;
            outcome.map_err(|error| format!("seed {seed}, step {step}: {error}"))?;
        }
        for db in [&withholding, &plain] {
            assert_eq!(db.verify().await?.faults, [], "seed {seed}");
        }
        assert!(!history_holds(&site, "SECRET").await?, "seed {seed}");
        taken_back += run.taken_back;
    }
    assert!(
        taken_back >= 10 * seeds,
        "only {taken_back} reverts and undos were made"
    );
    Ok(())
}

struct Run {
    /// The seed too.
    id: i32,
    random: StdRng,
    /// Makes each value and each item's id a new one.
    serial: i32,
    operations: Vec<OperationId>,
    taken_back: i32,
}

/// The withheld values of the document, under `None`, and of each card, under its id.
fn withheld(user: &Document) -> BTreeMap<Option<i32>, [Option<Bson>; 2]> {
    let values = |holder: &Document| ["pin", "seen"].map(|key| holder.get(key).cloned());
    let mut owners = BTreeMap::from([(None, values(user))]);
    for card in user
        .get_array("cards")
        .into_iter()
        .flatten()
        .filter_map(Bson::as_document)
    {
        owners.insert(card.get_i32("_id").ok(), values(card));
    }
    owners
}

impl Run {
    async fn step(&mut self, db: &Database, masks: bool) -> TestResult {
        let users = db.collection("U")?;
        let mut user = users.get(self.id).await?;
        let before = user.to_document()?;

        let outcome = match self.random.random_range(0..20) {
            0..3 => {
                let version = self.random.random_range(1..=user.version());
                users.revert(self.id, version).await.map(drop)
            }
            3..6 if !self.operations.is_empty() => {
                let recent = &self.operations[self.operations.len().saturating_sub(3)..];
                db.undo(*recent.choose(&mut self.random).unwrap())
                    .await
                    .map(drop)
            }
            6 => {
                users.delete(self.id).await?;
                users.restore(self.id).await?;
                return Ok(());
            }
            _ => {
                let version = user.version();
                let mut fields = before;
                self.edit(&mut fields, masks);
                for (key, value) in fields {
                    user.set(&key, value)?;
                }
                user.save().await?;
                if user.version() > version {
                    self.operations.extend(user.last_operation());
                }
                return Ok(());
            }
        };
        match outcome {
            Err(Error::Refused(_)) => return Ok(()),
            other => other?,
        }

        self.taken_back += 1;
        if masks {
            let had = withheld(&before);
            for (owner, values) in withheld(&users.get(self.id).await?.to_document()?) {
                match had.get(&owner) {
                    Some(had) => assert_eq!(&values, had, "seed {}, {owner:?}", self.id),
                    None => assert!(
                        !format!("{values:?}").contains("SECRET"),
                        "seed {}",
                        self.id
                    ),
                }
            }
        }
        Ok(())
    }

    fn edit(&mut self, user: &mut Document, masks: bool) {
        let mut cards = user.get_array("cards").cloned().unwrap_or_default();
        let place = self.random.random_range(0..=cards.len());
        match (self.random.random_range(0..8), cards.get_mut(place)) {
            (0..2, _) => self.write_a_field(user, masks),
            (2..5, Some(Bson::Document(card))) => self.write_a_field(card, masks),
            (5, Some(_)) => drop(cards.remove(place)),
            (6, _) => cards.shuffle(&mut self.random),
            _ => {
                let mut card = doc! { "_id": self.serial };
                self.write_a_field(&mut card, masks);
                self.write_a_field(&mut card, masks);
                cards.insert(place, card.into());
            }
        }
        user.insert("cards", cards);
    }

    fn write_a_field(&mut self, holder: &mut Document, masks: bool) {
        self.serial += 1;
        match self.random.random_range(0..3) {
            0 => holder.insert("n", self.serial),
            1 => holder.insert("seen", self.serial),
            _ if masks => holder.insert("pin", format!("SECRET{}", self.serial)),
            _ => holder.insert("pin", format!("plain{}", self.serial)),
        };
    }
}
