//! An edit by position that loses to a rival is never tried again on another item.

use std::sync::Mutex;

use coconut::bson::{Document, bson, doc};
use coconut::{Blocking, Collection, Database, Error, Hooks, Schemas};

use super::{ORDER, Order, line};
use crate::support::{Site, TestResult};

on_every_store!(
    an_edit_by_position_is_a_conflict_once_another_item_is_there,
    an_edit_by_position_goes_ahead_if_its_item_has_stayed,
    an_edit_by_key_goes_after_its_item,
);

/// The orders, on which a rival makes `update` between the first read and its write.
fn with_rival(site: &Site, order: &Order, update: Document) -> coconut::Result<Collection> {
    let location = site.location.clone();
    let update = Mutex::new(Some(update));
    let hooks = Hooks::new().before_save(move |_| {
        let Some(update) = update.lock().unwrap().take() else {
            return Ok(());
        };
        let write = async {
            let db = Database::open(&location, Schemas::from_yaml(ORDER)?).await?;
            db.collection("Order")?.update_one(doc! {}, update).await?;
            db.close().await
        };
        let run = || Blocking::new()?.run(write);
        std::thread::scope(|scope| scope.spawn(run).join().unwrap())
    });
    order.db.with_hooks("Order", hooks)?.collection("Order")
}

fn three_lines() -> Vec<Document> {
    vec![line("a", 1), line("b", 1), line("c", 1)]
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Typed {
    lines: Vec<Document>,
    items: Vec<Document>,
}

/// The routes by which `LIST.1.qty` can become 7, or that line can go.
#[derive(Debug, Clone, Copy)]
enum Route {
    Set,
    Remove,
    Typed,
    Update,
    Revert,
}

impl Route {
    async fn take(self, orders: &Collection, list: &str) -> coconut::Result<()> {
        let path = format!("{list}.1.qty");
        let typed = |typed: &mut Typed| {
            let items = if list == "lines" {
                &mut typed.lines
            } else {
                &mut typed.items
            };
            items[1].insert("qty", 7);
        };
        match self {
            Route::Set => drop(orders.modify(1, |order| order.set(&path, 7)).await?),
            Route::Remove => drop(
                orders
                    .modify(1, |order| order.remove(list, 1).map(drop))
                    .await?,
            ),
            Route::Typed => drop(orders.modify(1, |order| order.edit(typed)).await?),
            Route::Update => drop(
                orders
                    .update_one(doc! {}, doc! { "$set": { path: 7 } })
                    .await?,
            ),
            Route::Revert => drop(orders.revert(1, 1).path(&path).await?),
        }
        Ok(())
    }
}

async fn an_edit_by_position_is_a_conflict_once_another_item_is_there(site: Site) -> TestResult {
    let sevens = vec![line("a", 7), line("b", 7), line("c", 7)];
    let order = Order::create(&site, doc! { "lines": &sevens, "items": &sevens }).await?;

    for list in ["lines", "items"] {
        for route in [
            Route::Set,
            Route::Remove,
            Route::Typed,
            Route::Update,
            Route::Revert,
        ] {
            order.set(list, three_lines()).await?;
            let orders = with_rival(&site, &order, doc! { "$pop": { list: -1 } })?;

            let outcome = route.take(&orders, list).await;
            assert!(
                matches!(outcome, Err(Error::Conflict { .. })),
                "{route:?} on {list}: {outcome:?}"
            );
            assert_eq!(order.get(list).await?, three_lines()[1..].into());
        }
    }
    Ok(())
}

async fn an_edit_by_position_goes_ahead_if_its_item_has_stayed(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "lines": [], "items": [] }).await?;
    for list in ["lines", "items"] {
        for route in [Route::Set, Route::Typed, Route::Update] {
            order.set(list, three_lines()).await?;
            let orders = with_rival(&site, &order, doc! { "$pop": { list: 1 } })?;
            route.take(&orders, list).await?;
            assert_eq!(order.get(list).await?, bson!([line("a", 1), line("b", 7)]));
        }
    }
    Ok(())
}

async fn an_edit_by_key_goes_after_its_item(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "lines": three_lines() }).await?;
    let shift = doc! { "$pop": { "lines": -1 } };

    let orders = with_rival(&site, &order, shift.clone())?;
    orders
        .modify(1, |order| order.set("lines.@b.qty", 7))
        .await?;
    assert_eq!(
        order.get("lines").await?,
        bson!([line("b", 7), line("c", 1)])
    );

    let orders = with_rival(&site, &order, shift)?;
    orders
        .update_one(doc! {}, doc! { "$inc": { "lines.@c.qty": 1 } })
        .await?;
    assert_eq!(order.get("lines").await?, bson!([line("c", 2)]));
    Ok(())
}
