//! What `key` asks of a schema and of a document.

use coconut::bson::{Bson, bson, doc};
use coconut::{Error, Schemas, ViolationCode};

use super::{ORDER, Order, line};
use crate::support::{Site, TestResult};

on_every_store!(
    a_key_is_required_and_unique_on_every_route,
    an_old_document_with_a_repeated_key_can_be_mended,
    an_immutable_field_is_held_to_its_item,
);

#[track_caller]
fn violations<T: std::fmt::Debug>(outcome: coconut::Result<T>) -> Vec<(String, ViolationCode)> {
    let Err(Error::Invalid { violations, .. }) = outcome else {
        panic!("expected violations, got {outcome:?}");
    };
    let found = violations.iter();
    found
        .map(|found| (found.path().to_owned(), found.code()))
        .collect()
}

async fn a_key_is_required_and_unique_on_every_route(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "lines": [line("a", 1), line("b", 1)] }).await?;
    let cases: [(Bson, ViolationCode); 4] = [
        (line("a", 2).into(), ViolationCode::DuplicateKey),
        (bson!({ "qty": 2 }), ViolationCode::Required),
        (bson!({ "sku": null }), ViolationCode::Null),
        (Bson::Null, ViolationCode::Required),
    ];
    for (item, code) in cases {
        let expected = [("lines.2.sku".to_owned(), code)];
        let lines = bson!([line("a", 1), line("b", 1), &item]);
        let fields = doc! { "_id": 2, "lines": &lines };
        assert_eq!(violations(order.orders.create(fields).await), expected);
        assert_eq!(violations(order.set("lines", lines).await), expected);
        let push = doc! { "$push": { "lines": item } };
        assert_eq!(violations(order.update(push).await), expected);
    }

    // Whichever of the two is edited, they clash.
    for (path, sku) in [("lines.0.sku", "b"), ("lines.1.sku", "a")] {
        let found = violations(order.set(path, sku).await);
        assert_eq!(found[0].1, ViolationCode::DuplicateKey);
    }
    assert_eq!(order.orders.get(1).await?.version(), 1);
    Ok(())
}

async fn an_old_document_with_a_repeated_key_can_be_mended(site: Site) -> TestResult {
    let lines = doc! { "lines": [line("a", 1), line("a", 2)] };
    Order::create_under(&site, "Order: any", lines).await?;
    let order = Order::open(&site, ORDER).await?;

    super::assert_misuse(
        order.set("lines.@a.qty", 3).await,
        "names more than one item",
    );
    order.set("items", "elsewhere").await?;
    order.set("lines.1.sku", "b").await?;
    assert_eq!(order.get("lines.@b.qty").await?, 2.into());
    Ok(())
}

async fn an_immutable_field_is_held_to_its_item(site: Site) -> TestResult {
    let yaml = ORDER.replace("qty: int", "qty: {int: any, immutable: true}");
    let lines = doc! { "lines": [line("a", 1), line("b", 2)] };
    let order = Order::create_under(&site, &yaml, lines).await?;

    order.set("lines", vec![line("b", 2), line("a", 1)]).await?;
    assert_eq!(
        violations(order.set("lines", vec![line("a", 9)]).await),
        [("lines.0.qty".to_owned(), ViolationCode::Immutable)]
    );
    Ok(())
}

#[test]
fn a_key_that_cannot_be_one_is_a_fault_in_the_schema() {
    for (field, cause) in [
        (
            "{list: [{dict: {sku: str}}], range: all, key: skuu}",
            "did you mean `sku`?",
        ),
        (
            "{list: [str], range: all, key: sku}",
            "only a list of dicts",
        ),
        ("{list: [{dict: {sku: str}}], key: sku}", "add `range: all`"),
        ("{list: any, key: [a, b]}", "the name of a field"),
        ("{dict: {sku: str}, key: sku}", "list"),
    ] {
        let fault = Schemas::from_yaml(&format!("T: {{lines: {field}}}")).unwrap_err();
        assert!(fault.to_string().contains(cause), "{field}: {fault}");
    }
}

#[test]
fn a_key_may_be_in_an_embedded_type_a_union_or_any_dict() -> TestResult {
    let schemas = Schemas::from_yaml(
        "
Part: {embedded: true, dict: {sku: {int: any, required: true}}}
T:
  embedded_items: {list: [{embed: Part}], range: all, key: sku}
  mixed: {list: [{embed: Part}, {dict: {sku: float}}], range: any, key: sku}
  free: {list: any, key: sku}",
    )?;
    let schema = schemas.get("T")?;
    for list in ["embedded_items", "mixed", "free"] {
        let found = schema.validate(&doc! { list: [{ "sku": 1 }, { "sku": 1_i64 }, {}] });
        let codes: Vec<_> = found.iter().map(|found| found.code()).collect();
        assert_eq!(codes.len(), 2, "{list}: {found}");
        assert!(codes.contains(&ViolationCode::DuplicateKey), "{list}");
        assert!(codes.contains(&ViolationCode::Required), "{list}");
    }
    Ok(())
}
