//! Masked, unrecorded and stamped fields inside items that move.

use coconut::bson::{Bson, DateTime, Document, doc};
use coconut::{Error, OperationId};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::{Order, assert_refused, told};
use crate::support::{Site, TestResult, holds};

on_every_store!(
    a_move_changes_no_secret_and_no_stamp,
    a_masked_change_is_told_of_its_own_item,
    an_item_that_comes_back_takes_no_others_secret,
    items_that_only_a_secret_sets_apart_are_not_guessed_at,
    items_whose_keys_were_redacted_are_not_guessed_at,
    a_long_masked_text_leaves_no_stretch_in_history,
    withheld_values_stay_with_their_items_whatever_is_taken_back,
);

const CARDS: &str = "
Card:
  embedded: true
  dict:
    sku: {str: any, stored_as: s}
    qty: int
    pin: {str: any, history: masked}
    seen: {int: any, history: false}
    made: {datetime: any, auto: created}
    at: {datetime: any, auto: updated}
Order:
  _id: int
  lines: {list: [{embed: Card}], range: all, key: sku}
  items: {list: [{embed: Card}], range: all}";

fn card(sku: &str) -> Document {
    doc! { "sku": sku, "qty": 1, "pin": format!("pin of {sku}"), "seen": 0 }
}

impl Order {
    /// The same database, whose writes are dated so many seconds into 1970.
    fn at(&self, second: i64) -> Order {
        let db = self.db.with_date(DateTime::from_millis(second * 1000));
        let orders = db.collection("Order").unwrap();
        Order { db, orders }
    }

    async fn items_of(&self, list: &str) -> coconut::Result<Vec<Document>> {
        let items = self.get(list).await?;
        let items = items.as_array().unwrap().iter();
        Ok(items.filter_map(Bson::as_document).cloned().collect())
    }

    async fn reverse(&self, list: &str) -> coconut::Result<OperationId> {
        let mut items = self.items_of(list).await?;
        items.reverse();
        self.set(list, items).await
    }

    async fn versions_of(&self, path: &str) -> coconut::Result<Vec<u64>> {
        let entries = self.history(path).await?;
        Ok(entries.into_iter().map(|(version, _)| version).collect())
    }
}

async fn with_cards(site: &Site, skus: &[&str]) -> TestResult<Order> {
    let order = Order::open(site, CARDS).await?;
    let cards: Vec<_> = skus.iter().copied().map(card).collect();
    let fields = doc! { "_id": 1, "lines": cards };
    order.at(1).orders.create(fields).await?;
    Ok(order)
}

async fn a_move_changes_no_secret_and_no_stamp(site: Site) -> TestResult {
    let order = with_cards(&site, &["a", "b"]).await?;
    let edit = order.at(2).set("lines.@a.qty", 2).await?;
    let before = order.items_of("lines").await?;

    let swap = order.at(3).reverse("lines").await?;
    assert_eq!(order.logged().await?, ["lines.0 from 1", "lines.1 from 0"]);
    assert_eq!(order.get("lines.1").await?, (&before[0]).into());
    assert_eq!(order.get("lines.0").await?, (&before[1]).into());

    let seen = doc! { "$set": { "lines.@a.seen": 9 } };
    order.orders.update_one(doc! {}, seen).await?;
    order.at(4).db.undo(edit).await?;
    order.at(5).db.undo(swap).await?;

    let mut expected = before;
    let stamp = DateTime::from_millis(4000);
    expected[0].extend(doc! { "qty": 1, "seen": 9, "at": stamp });
    assert_eq!(order.items_of("lines").await?, expected);
    assert_eq!(order.versions_of("lines.@a.pin").await?, [1]);
    assert_eq!(order.versions_of("lines.@a.at").await?, [1, 2, 4]);
    assert_eq!(order.versions_of("lines.@b").await?, [1]);
    order.assert_sound().await
}

async fn a_masked_change_is_told_of_its_own_item(site: Site) -> TestResult {
    let order = with_cards(&site, &["a", "b", "c"]).await?;
    let mut lines = order.items_of("lines").await?;
    lines[0].insert("pin", "another");
    lines.rotate_left(1);
    order.at(2).set("lines", lines).await?;

    let logged = order.db.log().limit(1).await?;
    let compared = order.orders.diff(1, 1, 2).await?;
    for changes in [logged[0].changes(), &compared[..]] {
        let mut changes = told(changes);
        changes.retain(|change| !change.starts_with("lines.2.at"));
        assert_eq!(changes, ["lines.2 from 0", "lines.2.pin unseen"]);
    }

    for (sku, versions) in [("a", &[1, 2][..]), ("b", &[1]), ("c", &[1])] {
        assert_eq!(
            order.versions_of(&format!("lines.@{sku}.pin")).await?,
            versions
        );
    }
    let blame = order.blame().await?;
    for leaf in [
        "lines.0.pin 1",
        "lines.1.pin 1",
        "lines.2.pin 2",
        "lines.2.qty 1",
    ] {
        assert!(blame.contains(leaf), "{blame}");
    }
    Ok(())
}

async fn an_item_that_comes_back_takes_no_others_secret(site: Site) -> TestResult {
    let order = with_cards(&site, &["a", "b"]).await?;
    let mut lines = order.items_of("lines").await?;
    lines[0] = card("c");
    let replacement = order.set("lines", lines).await?;
    order.reverse("lines").await?;

    order.db.undo(replacement).await?;
    assert_eq!(order.get("lines.@a.qty").await?, 1.into());
    assert_eq!(order.get("lines.@a.pin").await?, Bson::Undefined);
    assert_eq!(order.get("lines.@b.pin").await?, "pin of b".into());

    order.set("lines.@a.pin", "new").await?;
    order.set("lines.@a.qty", 5).await?;
    order.orders.revert(1, 1).path("lines.@a").await?;
    assert_eq!(order.get("lines.@a.qty").await?, 1.into());
    assert_eq!(order.get("lines.@a.pin").await?, "new".into());

    let of_the_secret = order.orders.revert(1, 1).path("lines.@b.pin");
    assert_refused(of_the_secret.await, "not in history");
    order.assert_sound().await
}

async fn items_that_only_a_secret_sets_apart_are_not_guessed_at(site: Site) -> TestResult {
    const TOKENS: &str = "
Order: {_id: int, items: {list: [{dict: {qty: int, pin: {str: any, history: masked}}}], range: all}}";
    let items = doc! { "items": [{ "qty": 1, "pin": "a" }, { "qty": 2, "pin": "b" }] };
    let order = Order::create_under(&site, TOKENS, items).await?;
    let edit = order.set("items.0.qty", 2).await?;
    order.reverse("items").await?;

    assert_refused(order.db.undo(edit).await, "unclear which item is which");
    assert_refused(
        order.orders.revert(1, 1).path("items.0.qty").await,
        "has no key",
    );
    assert_refused(order.orders.blame(1).await, "version 3 left unclear");
    Ok(())
}

async fn items_whose_keys_were_redacted_are_not_guessed_at(site: Site) -> TestResult {
    let lines = doc! { "lines": [super::line("a", 1), super::line("b", 2)] };
    let order = Order::create(&site, lines).await?;
    let edit = order.set("lines.@a.qty", 2).await?;
    order.reverse("lines").await?;
    order.orders.redact(1, "lines.sku").await?;

    assert_refused(order.db.undo(edit).await, "unclear which item is which");
    assert!(matches!(
        order.history("lines.@a.qty").await,
        Err(Error::Usage(_))
    ));
    order.assert_sound().await
}

async fn a_long_masked_text_leaves_no_stretch_in_history(site: Site) -> TestResult {
    let order = with_cards(&site, &["a"]).await?;
    let filler = "some text. ".repeat(500);
    for word in ["FIRST-SECRET", "OTHER-WORDS", "last"] {
        order.set("lines.@a.pin", format!("{filler}{word}")).await?;
    }

    assert_eq!(
        order.get("lines.@a.pin").await?,
        format!("{filler}last").into()
    );
    assert_eq!(order.versions_of("lines.@a.pin").await?, [1, 2, 3, 4]);
    order.assert_sound().await?;
    order.db.close().await?;
    assert!(!holds(&site, "FIRST-SECRET").await? && !holds(&site, "OTHER-WORDS").await?);
    Ok(())
}

fn find<'a>(lines: &'a [Document], sku: &str) -> Option<&'a Document> {
    lines
        .iter()
        .find(|line| line.get("sku") == Some(&sku.into()))
}

async fn withheld_values_stay_with_their_items_whatever_is_taken_back(site: Site) -> TestResult {
    const SKUS: [&str; 4] = ["a", "b", "c", "d"];
    let order = with_cards(&site, &SKUS).await?;
    let mut random = StdRng::seed_from_u64(1);
    let mut operations = Vec::new();
    let mut pins_set = SKUS.map(|_| vec![1]);
    let mut undone = 0;

    for second in 2..90 {
        let order = order.at(second);
        let old = order.items_of("lines").await?;
        let version = order.orders.get(1).await?.version();

        // What each item's withheld values must be afterwards.
        let mut wanted = old.clone();
        match random.random_range(0..10) {
            0..3 if let Some(&operation) =
                operations.iter().nth_back(random.random_range(0..3)) =>
            {
                match order.db.undo(operation).await {
                    Err(Error::Refused(why)) => assert!(
                        why.contains("qty` changed") || why.contains("moved"),
                        "{why}"
                    ),
                    other => undone += other?.written,
                }
            }
            3 => drop(
                order
                    .orders
                    .revert(1, random.random_range(1..=version))
                    .await?,
            ),
            _ => {
                let (field, value) = match random.random_range(0..3) {
                    0 => ("pin", Bson::from(format!("pin {second}"))),
                    1 => ("seen", (second as i32).into()),
                    _ => ("qty", (second as i32).into()),
                };
                wanted[random.random_range(0..SKUS.len())].insert(field, value);
                if random.random() {
                    wanted.shuffle(&mut random);
                }
                let save = doc! { "$set": { "lines": &wanted } };
                let written = order.orders.update_one(doc! {}, save).await?;
                if order.orders.get(1).await?.version() > version {
                    operations.push(written.operation);
                }
            }
        }

        let new = order.items_of("lines").await?;
        for (sku, pins_set) in SKUS.into_iter().zip(&mut pins_set) {
            let [old, wanted, new] = [&old, &wanted, &new].map(|lines| find(lines, sku).unwrap());
            for field in ["pin", "seen", "made"] {
                assert_eq!(
                    new.get(field),
                    wanted.get(field),
                    "{field} of {sku} at {second}"
                );
            }
            let is_updated = ["pin", "qty"]
                .iter()
                .any(|field| old.get(field) != new.get(field));
            assert_eq!(
                old.get("at") != new.get("at"),
                is_updated,
                "{sku} at {second}"
            );
            if old.get("pin") != new.get("pin") {
                pins_set.push(version + 1);
            }
        }
    }

    assert!(undone >= 8, "{undone}");
    let blame = order.blame().await?;
    for (index, line) in order.items_of("lines").await?.iter().enumerate() {
        let sku = line.get_str("sku")?;
        let versions = &pins_set[SKUS.iter().position(|known| *known == sku).unwrap()];
        assert_eq!(
            &order.versions_of(&format!("lines.@{sku}.pin")).await?,
            versions
        );
        let leaf = format!("lines.{index}.pin {},", versions[versions.len() - 1]);
        assert!(blame.contains(&leaf), "{leaf} is not in {blame}");
    }
    order.assert_sound().await
}
