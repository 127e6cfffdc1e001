//! Lists without a key: an item is followed where that is certain, and otherwise it is a refusal.

use coconut::bson::{bson, doc};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::{Order, assert_refused, line};
use crate::support::{Site, TestResult};

on_every_store!(
    an_item_that_is_like_no_other_is_followed,
    a_later_edit_of_the_item_alone_does_not_block_an_undo,
    an_item_that_moves_and_changes_at_once_is_not_guessed_at,
    twins_are_not_guessed_at,
    an_item_is_not_put_back_twice,
    a_shuffle_of_many_twins_is_stored_and_taken_back,
);

async fn an_item_that_is_like_no_other_is_followed(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "items": [line("c", 1), line("a", 5)] }).await?;
    let edit = order.set("items.0.qty", 5).await?;
    order.set("items", vec![line("a", 5), line("c", 5)]).await?;
    order
        .orders
        .modify(1, |order| order.insert("items", 0, "x"))
        .await?;

    order.db.undo(edit).await?;
    assert_eq!(
        order.get("items").await?,
        bson!(["x", line("a", 5), line("c", 1)])
    );
    order.orders.revert(1, 2).path("items.2.qty").await?;
    assert_eq!(order.get("items.2").await?, line("c", 5).into());
    Ok(())
}

async fn a_later_edit_of_the_item_alone_does_not_block_an_undo(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "items": [line("a", 1), line("a", 2)] }).await?;
    let edit = order.set("items.0.qty", 2).await?;
    order.set("items.0.sku", "renamed").await?;

    order.db.undo(edit).await?;
    assert_eq!(
        order.get("items").await?,
        bson!([line("renamed", 1), line("a", 2)])
    );
    Ok(())
}

async fn an_item_that_moves_and_changes_at_once_is_not_guessed_at(site: Site) -> TestResult {
    let ranked = |sku: &str, done: bool, rank: i32| doc! { "sku": sku, "done": done, "rank": rank };
    let items = doc! { "items": [ranked("a", false, 1), ranked("b", true, 2)] };
    let order = Order::create(&site, items).await?;
    let edit = order.set("items.0.done", true).await?;
    let swapped = bson!([ranked("b", true, 1), ranked("a", true, 2)]);
    order.set("items", swapped.clone()).await?;

    assert_refused(order.db.undo(edit).await, "unclear which item is which");
    assert_refused(
        order.orders.revert(1, 1).path("items.0.done").await,
        "has no key",
    );
    assert_refused(order.orders.blame(1).await, "version 3 left unclear");
    assert_eq!(order.get("items").await?, swapped);

    // The whole list needs no identities.
    order.orders.revert(1, 1).path("items").await?;
    assert_eq!(order.get("items.0").await?, ranked("a", false, 1).into());
    Ok(())
}

async fn twins_are_not_guessed_at(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "items": [line("a", 1), line("a", 2)] }).await?;
    let edit = order.set("items.0.qty", 2).await?;
    let removal = order.update(doc! { "$pop": { "items": 1 } }).await?;
    assert_refused(order.db.undo(edit).await, "unclear which item is which");

    let leaves = order.orders.blame_with_doubts(1).await?;
    let mut doubtful = leaves.iter().filter(|leaf| !leaf.is_certain);
    assert_eq!(doubtful.next().unwrap().path, "items.0.qty");
    assert!(doubtful.next().is_none());

    // Here it makes no difference which of the two went.
    order.db.undo(removal).await?;
    assert_eq!(
        order.get("items").await?,
        bson!([line("a", 2), line("a", 2)])
    );
    Ok(())
}

async fn an_item_is_not_put_back_twice(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "items": ["a", "b", "c"] }).await?;
    let removal = order.update(doc! { "$pull": { "items": "a" } }).await?;
    order.update(doc! { "$push": { "items": "a" } }).await?;
    assert_refused(order.db.undo(removal).await, "`items` changed since");
    Ok(())
}

async fn a_shuffle_of_many_twins_is_stored_and_taken_back(site: Site) -> TestResult {
    let numbers: Vec<i32> = (0..3000).map(|number| number % 50).collect();
    let order = Order::create(&site, doc! { "items": &numbers }).await?;
    let mut shuffled = numbers.clone();
    shuffled.shuffle(&mut StdRng::seed_from_u64(1));
    let shuffle = order.set("items", &shuffled).await?;
    assert_eq!(order.get("items").await?, shuffled.into());

    let changes = order.logged().await?;
    assert!(changes.len() > 2000 && changes.iter().all(|change| change.contains("from")));
    order.db.undo(shuffle).await?;
    assert_eq!(order.get("items").await?, numbers.into());
    order.assert_sound().await
}
