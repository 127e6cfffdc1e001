//! The path step `@KEY`.

use coconut::bson::oid::ObjectId;
use coconut::bson::{Bson, bson, doc};

use super::{Order, assert_misuse, assert_refused, line};
use crate::support::{Site, TestResult};

on_every_store!(
    a_key_names_an_item_wherever_a_document_takes_a_path,
    an_update_finds_the_item_in_each_document,
    history_follows_one_comment,
    a_step_that_names_no_item_says_why,
    on_a_dict_the_step_is_a_key_like_any_other,
    a_field_of_items_may_be_spelled_like_the_step,
    a_reference_is_followed_from_a_named_item,
    a_query_does_not_pass_over_the_step_in_silence,
    redaction_is_of_every_item_and_their_histories_go_on,
);

async fn a_key_names_an_item_wherever_a_document_takes_a_path(site: Site) -> TestResult {
    let id = ObjectId::new();
    let fields = doc! { "lines": [line("a", 1), line("x.y", 2)], "items": [{ "_id": id }] };
    let order = Order::create(&site, fields).await?;
    let mut document = order.orders.get(1).await?;

    assert_eq!(document.get::<i32>(r"lines.@x\.y.qty")?, 2);
    assert_eq!(document.get_path("lines.@nobody.qty"), None);
    let qty = document.schema().parse_value("lines.@a.qty", "7")?;
    document.set_many([("lines.@a.qty", qty), ("lines.@a.sku", "b".into())])?;
    document.push("lines.@b.parts", "bolt")?;
    document.set(&format!("items.@{id}.done"), true)?;
    document.unset(r"lines.@x\.y")?;
    document.save().await?;

    assert_eq!(
        order.get("lines").await?,
        bson!([{ "sku": "b", "qty": 7, "parts": ["bolt"] }])
    );
    assert_eq!(order.get("items.0.done").await?, true.into());
    Ok(())
}

async fn an_update_finds_the_item_in_each_document(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "lines": [line("a", 1), line("b", 10)] }).await?;
    let orders = &order.orders;
    orders
        .create(doc! { "_id": 2, "lines": [line("b", 20)] })
        .await?;

    let more = doc! { "$inc": { "lines.@b.qty": 1 } };
    assert_eq!(orders.update_many(doc! {}, more).await?.written, 2);
    assert_eq!(
        order.get("lines").await?,
        bson!([line("a", 1), line("b", 11)])
    );
    assert_eq!(orders.get(2).await?.get::<i32>("lines.0.qty")?, 21);

    let absent = doc! { "$set": { "lines.@a.qty": 0 } };
    let of_second = orders.update_one(doc! { "_id": 2 }, absent.clone());
    assert_refused(of_second.await, "`lines` has no item `@a`");
    let upsert = orders.update_one(doc! { "_id": 3 }, absent).upsert();
    assert_misuse(upsert.await, "an upsert cannot name an item");
    assert_misuse(
        order.update(doc! { "$set": { "lines.@a.qyt": 0 } }).await,
        "`qty`",
    );
    Ok(())
}

async fn history_follows_one_comment(site: Site) -> TestResult {
    let comments =
        doc! { "items": [{ "_id": 1, "text": "first" }, { "_id": 2, "text": "second" }] };
    let order = Order::create(&site, comments).await?;
    order.set("items.0.text", "first, edited").await?;
    order.update(doc! { "$pop": { "items": -1 } }).await?;
    order.set("items.0.text", "second, edited").await?;

    let text = |text: &str| Some(Bson::from(text));
    assert_eq!(
        order.history("items.@2.text").await?,
        [(1, text("second")), (4, text("second, edited"))]
    );
    assert_eq!(
        order.history("items.@1.text").await?,
        [(1, text("first")), (2, text("first, edited")), (3, None)]
    );
    assert_eq!(order.history("items.@3").await?, []);
    Ok(())
}

async fn a_step_that_names_no_item_says_why(site: Site) -> TestResult {
    let fields = doc! { "lines": [line("a", 1)], "items": [line("a", 1)] };
    let order = Order::create(&site, fields).await?;
    assert_misuse(
        order.set("lines.@b.qty", 1).await,
        "`lines` has no item `@b`",
    );
    assert_misuse(order.set("items.@a.qty", 2).await, "have no key");
    assert_misuse(order.history("items.@a.qty").await, "have no key");
    assert_misuse(
        order.orders.get(1).await?.get::<i32>("items.@a.qty"),
        "have no key",
    );
    Ok(())
}

async fn on_a_dict_the_step_is_a_key_like_any_other(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "items": { "@id": "a" } }).await?;
    order.set("items.@id", "b").await?;
    order
        .update(doc! { "$set": { "items.@type": "c" } })
        .await?;
    order.orders.revert(1, 1).path("items.@id").await?;

    assert_eq!(
        order.get("items").await?,
        bson!({ "@id": "a", "@type": "c" })
    );
    assert_eq!(order.history("items.@id").await?.len(), 3);
    assert_eq!(
        order.orders.find(doc! { "items.@id": "a" }).count().await?,
        1
    );
    Ok(())
}

async fn a_field_of_items_may_be_spelled_like_the_step(site: Site) -> TestResult {
    const GRAPH: &str = "
Order:
  _id: int
  items: any
  lines: {list: [{dict: {'@id': str, n: int}}], range: all, key: '@id'}";
    let nodes = bson!([{ "@id": "a", "n": 1 }]);
    let order = Order::create_under(&site, GRAPH, doc! { "items": &nodes, "lines": nodes }).await?;

    assert_eq!(order.get("lines.@a.@id").await?, "a".into());
    for path in ["lines.@id", "items.@id"] {
        assert_eq!(order.orders.find(doc! { path: "a" }).count().await?, 1);
    }
    order.orders.redact(1, "items.@id").await?;
    assert_eq!(order.get("items").await?, bson!([{ "n": 1 }]));
    Ok(())
}

async fn a_reference_is_followed_from_a_named_item(site: Site) -> TestResult {
    const SHOP: &str = "
Product: {_id: int}
Order: {_id: int, lines: {list: [{dict: {product: {id: Product}}}], range: all, key: product}}";
    let lines = doc! { "lines": [{ "product": 5 }, { "product": 6 }] };
    let order = Order::create_under(&site, SHOP, lines).await?;
    let products = order.db.collection("Product")?;
    products
        .create_many([doc! { "_id": 5 }, doc! { "_id": 6 }])
        .await?;

    let mut document = order.orders.get(1).await?;
    let followed = document.follow("lines.@6.product").await?;
    assert_eq!(followed.unwrap().id(), &Bson::from(6));
    document.populate("lines.@6.product").await?;
    assert_eq!(
        document.targets("lines.@6.product")?[0].unwrap().id(),
        &Bson::from(6)
    );
    Ok(())
}

async fn a_query_does_not_pass_over_the_step_in_silence(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "lines": [line("a", 1)] }).await?;
    let orders = &order.orders;
    assert_misuse(orders.find(doc! { "lines.@a.qty": 1 }).await, "$elemMatch");
    assert_misuse(orders.all().sort(doc! { "lines.@a.qty": 1 }).await, "@a");
    assert_misuse(orders.all().only(["lines.@a"]).await, "@a");
    Ok(())
}

async fn redaction_is_of_every_item_and_their_histories_go_on(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "lines": [line("a", 1), line("b", 2)] }).await?;
    order.set("lines.@a.qty", 3).await?;
    order.set("lines", vec![line("b", 2), line("a", 3)]).await?;
    order.set("lines.@b.qty", 4).await?;

    let of_one = order.orders.redact(1, "lines.@a.qty").await;
    assert_misuse(of_one, "leave `@a` out");
    assert_eq!(order.get("lines.@a.qty").await?, 3.into());

    order.orders.redact(1, "lines.qty").await?;
    let entries = order.orders.history(1, "lines.@a.qty").all().await?;
    assert!(entries.iter().all(|entry| entry.value().is_none()));
    let versions: Vec<_> = entries.iter().map(|entry| entry.version()).collect();
    assert!(
        versions.contains(&2) && !versions.contains(&4),
        "{versions:?}"
    );
    order.assert_sound().await
}
