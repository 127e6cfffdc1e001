//! Diff, log, blame, revert and undo, on lists whose items have keys.

use coconut::bson::{Bson, Document, bson, doc};

use super::{ORDER, Order, assert_refused, line, told};
use crate::support::{Site, TestResult};

on_every_store!(
    undo_finds_its_item_after_a_swap,
    diff_and_log_tell_of_moves,
    a_sorter_is_not_blamed,
    a_key_serves_for_the_history_from_before_it_was_declared,
    items_are_followed_at_any_depth,
    undo_names_a_real_clash,
    undo_puts_an_item_back_beside_its_neighbour,
    revert_of_a_path_follows_its_item,
    revert_of_an_item_brings_it_back_or_takes_it_away,
    a_rename_costs_no_item_its_past,
    an_old_version_has_its_key_under_the_old_name,
    a_long_list_is_followed_through_a_shuffle,
);

fn task(id: i32, done: bool, rank: i32) -> Document {
    doc! { "_id": id, "done": done, "rank": rank }
}

/// Version 2 has task 10 done, and version 3 swaps the tasks and their ranks.
async fn swapped_tasks(site: &Site) -> TestResult<(Order, coconut::OperationId)> {
    let tasks = doc! { "items": [task(10, false, 1), task(11, true, 2)] };
    let order = Order::create(site, tasks).await?;
    let finished = order.set("items.0.done", true).await?;
    let swapped = vec![task(11, true, 1), task(10, true, 2)];
    order.set("items", swapped).await?;
    Ok((order, finished))
}

async fn undo_finds_its_item_after_a_swap(site: Site) -> TestResult {
    let (order, finished) = swapped_tasks(&site).await?;
    order.db.undo(finished).await?;
    assert_eq!(
        order.get("items").await?,
        bson!([task(11, true, 1), task(10, false, 2)])
    );
    order.assert_sound().await
}

async fn diff_and_log_tell_of_moves(site: Site) -> TestResult {
    let (order, _) = swapped_tasks(&site).await?;
    let expected = [
        "items.0 from 1",
        "items.0.rank: 2 to 1",
        "items.1 from 0",
        "items.1.rank: 1 to 2",
    ];
    assert_eq!(told(&order.orders.diff(1, 2, 3).await?), expected);
    assert_eq!(order.logged().await?, expected);

    let mut unsaved = order.orders.get(1).await?;
    unsaved.set("items", vec![task(10, true, 2), task(11, true, 1)])?;
    assert_eq!(
        told(&unsaved.pending_changes()?),
        ["items.0 from 1", "items.1 from 0"]
    );

    for (path, versions) in [("items.done", [2, 1]), ("items.@11.rank", [3, 1])] {
        let log = order.db.log().path(path).await?;
        assert!(log.iter().map(|revision| revision.version()).eq(versions));
    }
    Ok(())
}

async fn a_sorter_is_not_blamed(site: Site) -> TestResult {
    let order = Order::open(&site, ORDER).await?;
    let lines = vec![line("c", 3), line("a", 1), line("b", 2)];
    let fields = doc! { "_id": 1, "lines": &lines, "items": &lines };
    order.orders.create(fields).author("writer").await?;

    let sorting = doc! { "$each": [], "$sort": { "sku": 1 } };
    let sort = doc! { "$push": { "lines": &sorting, "items": &sorting } };
    order
        .orders
        .update_one(doc! {}, sort)
        .author("sorter")
        .await?;
    assert_eq!(order.get("items.2.sku").await?, "c".into());

    let blames = order.orders.blame(1).await?;
    assert_eq!(blames.len(), 13);
    assert!(
        blames
            .iter()
            .all(|leaf| leaf.entry.author() == Some("writer"))
    );
    Ok(())
}

async fn a_key_serves_for_the_history_from_before_it_was_declared(site: Site) -> TestResult {
    let lines = doc! { "lines": [line("a", 1), line("b", 1)] };
    let loose = Order::create_under(&site, "Order: any", lines).await?;
    let edit = loose.set("lines.0.qty", 5).await?;
    loose.set("lines", vec![line("b", 2), line("a", 5)]).await?;
    loose.set("lines", vec![line("a", 5), line("b", 3)]).await?;
    assert_refused(loose.orders.blame(1).await, "has no key");

    let keyed = Order::open(&site, ORDER).await?;
    assert_eq!(
        keyed.blame().await?,
        "lines.0.sku 1, lines.0.qty 2, lines.1.sku 1, lines.1.qty 4"
    );
    keyed.db.undo(edit).await?;
    assert_eq!(
        keyed.get("lines").await?,
        bson!([line("a", 1), line("b", 3)])
    );
    Ok(())
}

async fn items_are_followed_at_any_depth(site: Site) -> TestResult {
    let with_parts = |sku: &str, parts: Bson| doc! { "sku": sku, "parts": { "inner": parts } };
    let first = with_parts("a", bson!([task(1, false, 1), task(2, true, 2)]));
    let other = with_parts("b", bson!([task(1, true, 1)]));
    let order = Order::create(&site, doc! { "lines": [first, &other] }).await?;
    let edit = order.set("lines.0.parts.inner.0.done", true).await?;

    let moved = with_parts("a", bson!([task(2, true, 1), task(1, true, 2)]));
    order.set("lines", bson!([&other, moved])).await?;
    order.db.undo(edit).await?;

    let undone = with_parts("a", bson!([task(2, true, 1), task(1, false, 2)]));
    assert_eq!(order.get("lines").await?, bson!([other, undone]));
    assert_eq!(
        order.history("lines.@a.parts.inner.@1.done").await?,
        [(1, false), (2, true), (4, false)].map(|(version, done)| (version, Some(done.into())))
    );
    Ok(())
}

async fn undo_names_a_real_clash(site: Site) -> TestResult {
    let lines = doc! { "lines": [line("a", 1), line("b", 1), line("c", 1)] };
    let order = Order::create(&site, lines).await?;
    let of_a = order.set("lines.@a.qty", 2).await?;
    let of_b = order.set("lines.@b.qty", 2).await?;
    let removal = order.update(doc! { "$pop": { "lines": 1 } }).await?;
    order.set("lines", vec![line("c", 9), line("a", 3)]).await?;

    assert_refused(order.db.undo(of_a).await, "`lines.1.qty` changed since");
    assert_refused(order.db.undo(of_b).await, "`lines.1` was removed since");
    assert_refused(order.db.undo(removal).await, "a removed item's key again");
    assert_eq!(order.orders.get(1).await?.version(), 5);
    Ok(())
}

async fn undo_puts_an_item_back_beside_its_neighbour(site: Site) -> TestResult {
    let lines = doc! { "lines": [line("a", 1), line("b", 1), line("c", 1)] };
    let order = Order::create(&site, lines).await?;
    let pull = doc! { "$pull": { "lines": { "sku": "b" } } };
    let removal = order.update(pull).await?;
    let later = vec![line("x", 1), line("a", 2), line("c", 2)];
    order.set("lines", later).await?;

    order.db.undo(removal).await?;
    assert_eq!(
        order.get("lines").await?,
        bson!([line("x", 1), line("a", 2), line("b", 1), line("c", 2)])
    );
    Ok(())
}

async fn revert_of_a_path_follows_its_item(site: Site) -> TestResult {
    let (order, _) = swapped_tasks(&site).await?;
    // A position counts today's list.
    order.orders.revert(1, 1).path("items.1.done").await?;
    order.orders.revert(1, 1).path("items.@11.rank").await?;
    assert_eq!(
        order.get("items").await?,
        bson!([task(11, true, 2), task(10, false, 2)])
    );
    Ok(())
}

async fn revert_of_an_item_brings_it_back_or_takes_it_away(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "lines": [line("a", 1), line("b", 2)] }).await?;
    order.set("lines", vec![line("x", 9), line("a", 5)]).await?;
    let revert = async |path: &str| order.orders.revert(1, 1).path(path).await;

    assert_refused(revert("lines.@b.qty").await, "`lines.@b` is not there now");
    assert_refused(revert("lines.@x.qty").await, "was not there at version 1");
    revert("lines.@b").await?;
    revert("lines.@x").await?;
    assert_eq!(
        order.get("lines").await?,
        bson!([line("a", 5), line("b", 2)])
    );
    Ok(())
}

async fn a_rename_costs_no_item_its_past(site: Site) -> TestResult {
    const RENAMED: &str = "
Order:
  version: 2
  migrations: {2: [{rename: {lines.sku: lines.c}}, {rename: {lines: rows}}, {set: {rows.unit: kg}}]}
  dict:
    _id: int
    rows: {list: [{dict: {code: {str: any, stored_as: c}, qty: int, unit: str}}], range: all, key: code}";

    let old = Order::create(&site, doc! { "lines": [line("a", 1), line("b", 1)] }).await?;
    let edit = old.set("lines.@a.qty", 2).await?;
    old.set("lines", vec![line("b", 2), line("a", 2)]).await?;

    let new = Order::open(&site, RENAMED).await?;
    new.orders.migrate().await?;
    assert_eq!(
        new.blame().await?,
        "rows.0.code 1, rows.0.qty 3, rows.0.unit 4, rows.1.code 1, rows.1.qty 2, rows.1.unit 4"
    );
    new.db.undo(edit).await?;
    assert_eq!(
        new.history("rows.@a.qty").await?,
        [(1, 1), (2, 2), (5, 1)].map(|(version, qty)| (version, Some(qty.into())))
    );
    assert_eq!(new.get("rows.@b.qty").await?, 2.into());
    Ok(())
}

async fn an_old_version_has_its_key_under_the_old_name(site: Site) -> TestResult {
    const RENAMED: &str = "
Order:
  version: 2
  migrations: {2: {rename: {lines.sku: lines.c}}}
  dict:
    _id: int
    lines: {list: [{dict: {code: {str: any, stored_as: c}, qty: int}}], range: all, key: code}";

    Order::create(&site, doc! { "lines": [line("a", 1), line("b", 2)] }).await?;
    let order = Order::open(&site, RENAMED).await?;
    let swapped = bson!([{ "code": "b", "qty": 1 }, { "code": "a", "qty": 2 }]);
    order.set("lines", swapped).await?;

    let first = order.orders.get_at_version(1, 1).await?;
    assert_eq!(first.get::<i32>("lines.@b.qty")?, 2);
    let changes = told(&order.orders.diff(1, 1, 3).await?);
    assert_eq!(
        changes[..4],
        [
            "lines.0 from 1",
            "-lines.0.sku",
            "lines.0.qty: 2 to 1",
            "+lines.0.code"
        ]
    );
    Ok(())
}

async fn a_long_list_is_followed_through_a_shuffle(site: Site) -> TestResult {
    const COUNT: i32 = 3000;
    let numbered = |number: i32| line(&format!("s{number}"), i32::from(number == 7));
    let lines: Vec<_> = (0..COUNT)
        .map(|number| line(&format!("s{number}"), 0))
        .collect();
    let order = Order::create(&site, doc! { "lines": &lines }).await?;
    let edit = order.set("lines.7.qty", 1).await?;
    let shuffled: Vec<_> = (0..COUNT).map(|n| numbered(n * 1237 % COUNT)).collect();
    let shuffle = order.set("lines", shuffled).await?;

    let mut blames = order.orders.blame(1).await?;
    blames.retain(|leaf| leaf.entry.version() != 1);
    assert!(matches!(&blames[..], [only] if only.entry.version() == 2));

    order.db.undo(edit).await?;
    order.db.undo(shuffle).await?;
    assert_eq!(order.get("lines").await?, lines.into());
    order.assert_sound().await
}
