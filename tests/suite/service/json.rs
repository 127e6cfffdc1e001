//! Plain JSON, out and in.

use std::collections::BTreeMap;

use coconut::bson::oid::ObjectId;
use coconut::bson::spec::BinarySubtype;
use coconut::bson::{self, Bson, doc};
use coconut::{Document, ViolationCode};
use serde_json::{Value, json};

use super::violations_of;
use crate::support::{Site, TestResult, assert_identical};

on_every_store!(
    a_body_that_comes_back_is_no_change,
    a_changed_body_is_read_by_the_schema_and_the_stored_types,
    merge_patch_follows_the_rfc,
    dollar_keys_stay_data,
    every_violation_comes_in_one_answer,
    history_and_errors_are_plain_json,
);

const SCHEMAS: &str = "
Loose: any
User: {name: str}
Ticket:
  title: {str: any, required: true}
  state: {str: any, choices: [open, closed], default: open}
  made: {datetime: any, default: now}
  due: datetime
  price: decimal
  blob: binary
  about: {id: any}
  data: any
";

fn every_type() -> bson::Document {
    let date = bson::DateTime::from_millis(1_577_934_245_123);
    let binary = |subtype| bson::Binary {
        subtype,
        bytes: vec![1, 2, 3],
    };
    doc! {
        "zero": 0, "wide": 0_i64, "whole": 2.0, "half": 0.5, "nan": f64::NAN, "low": f64::NEG_INFINITY,
        "id": ObjectId::new(), "hex": ObjectId::new().to_hex(), "date": date, "none": null,
        "early": bson::DateTime::from_millis(-1), "far": bson::DateTime::MAX,
        "uuid": bson::Uuid::new(), "price": "1.50".parse::<bson::Decimal128>().unwrap(),
        "bytes": binary(BinarySubtype::Generic), "own": binary(BinarySubtype::UserDefined(0x80)),
        "stamp": bson::Timestamp { time: 1, increment: 2 }, "least": Bson::MinKey,
        "code": Bson::JavaScriptCode("f".into()), "not_a_date": { "$date": "2020-01-01T00:00:00Z" },
        "list": [date, "2020-01-02T03:04:05.123Z", { "at": date, "n": 1_i64 }, [ObjectId::new()]],
    }
}

/// Through text, with the keys in another order.
fn out_and_back(document: &Document) -> TestResult<Value> {
    let mut body: Value = serde_json::from_str(&serde_json::to_string(document)?)?;
    body.sort_all_objects();
    Ok(body)
}

async fn a_body_that_comes_back_is_no_change(site: Site) -> TestResult {
    let loose = site.open(SCHEMAS).await?.collection("Loose")?;
    let mut document = loose.create(doc! { "data": every_type() }).await?;
    let original = document.to_document()?;

    let mut body = out_and_back(&document)?;
    assert_eq!(body["_id"], document.id().as_object_id().unwrap().to_hex());
    assert_eq!(body["data"]["date"], "2020-01-02T03:04:05.123Z");
    // As JavaScript would send it.
    body["data"]["whole"] = 2.into();

    document.replace(&body)?;
    document.merge_patch(&body)?;
    document.save().await?;
    assert_eq!(loose.replace_one(doc! {}, &body).await?.written, 0);
    assert_eq!(document.version(), 1);
    assert_identical(&document.to_document()?, &original);

    // Another document is no JSON, and keeps its types in any field.
    let mut copy = loose.create_from(&json!({})).await?;
    copy.merge_patch(&BTreeMap::from([("data", document.at("data")?)]))?;
    let mut expected = original.get_document("data")?.clone();
    expected.remove("none");
    expected.insert("wide", 0);
    expected.insert("list", copy.get_path("data.list").cloned());
    assert_identical(copy["data"].as_document().unwrap(), &expected);
    assert_eq!(
        copy.get_path("data.list.0"),
        document.get_path("data.list.0")
    );
    Ok(())
}

async fn a_changed_body_is_read_by_the_schema_and_the_stored_types(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let user = db.collection("User")?.create(doc! {}).await?;
    let hex = user.id().as_object_id().unwrap().to_hex();
    let day = |day: i64| bson::DateTime::from_millis(day * 86_400_000);
    let list = [doc! { "at": day(1), "n": 1 }, doc! { "by": user.id() }];
    let data = doc! { "at": day(1), "wide": 1_i64, "ratio": 0.5, "list": list.to_vec() };
    let tickets = db.collection("Ticket")?;
    let mut ticket = tickets
        .create(doc! { "title": "a", "state": "closed", "data": data })
        .await?;
    let made = ticket["made"].clone();

    ticket.replace(&json!({
        "title": "1970-01-03", "due": "1970-01-03", "price": 9.9, "blob": "AQI=",
        "about": { "$ref": "User", "$id": hex },
        "data": {
            "at": "1970-01-03T00:00:00Z", "wide": 2, "ratio": 1, "new": 3,
            "list": [7, { "by": hex }, { "at": "1970-01-03T00:00:00Z", "n": 1 }],
        },
    }))?;
    ticket.save().await?;

    let expected = doc! {
        "_id": ticket.id(), "title": "1970-01-03", "state": "open", "made": made, "due": day(2),
        "price": "9.9".parse::<bson::Decimal128>()?,
        "blob": bson::Binary { subtype: BinarySubtype::Generic, bytes: vec![1, 2] },
        "about": { "$ref": "User", "$id": user.id() },
        "data": {
            "at": day(2), "wide": 2_i64, "ratio": 1.0, "new": 3,
            "list": [7, { "by": user.id() }, { "at": day(2), "n": 1 }],
        },
    };
    assert_eq!(tickets.get(ticket.id()).await?.to_document()?, expected);
    Ok(())
}

async fn merge_patch_follows_the_rfc(site: Site) -> TestResult {
    let loose = site.open(SCHEMAS).await?.collection("Loose")?;
    for (target, patch, expected) in [
        (
            json!({ "x": 1, "y": 2 }),
            json!({ "x": null, "z": 3 }),
            json!({ "y": 2, "z": 3 }),
        ),
        (
            json!({ "x": { "y": 1, "z": 2 } }),
            json!({ "x": { "y": null } }),
            json!({ "x": { "z": 2 } }),
        ),
        (
            json!({ "x": [{ "y": 1 }, 2] }),
            json!({ "x": [{ "z": null }] }),
            json!({ "x": [{ "z": null }] }),
        ),
        (
            json!({ "x": [1] }),
            json!({ "x": { "y": { "z": null } } }),
            json!({ "x": { "y": {} } }),
        ),
        (
            json!({ "x": { "y": 1 }, "n": null }),
            json!({ "x": 1 }),
            json!({ "x": 1, "n": null }),
        ),
        (
            json!({ "x": { "y": 1 } }),
            json!({ "x.y": 2, "x": {} }),
            json!({ "x": { "y": 1 }, "x.y": 2 }),
        ),
    ] {
        let mut document = loose.create_from(&json!({ "v": target })).await?;
        document.merge_patch(&json!({ "v": patch }))?;
        assert_eq!(out_and_back(&document)?["v"], expected);
    }

    let mut document = loose.create(doc! {}).await?;
    let no_object = [(String::new(), ViolationCode::Type)];
    assert_eq!(violations_of(document.merge_patch(&json!([1]))), no_object);
    assert_eq!(violations_of(document.replace(&json!(null))), no_object);
    let other_id = [("_id".to_owned(), ViolationCode::Immutable)];
    assert_eq!(
        violations_of(document.replace(&json!({ "_id": 5 }))),
        other_id
    );
    assert_eq!(
        violations_of(document.merge_patch(&json!({ "_id": null }))),
        other_id
    );

    let deep = (0..120).fold(json!(1), |inner, _| json!({ "a": inner }));
    for body in [deep, json!({ "a\0": 1 })] {
        assert_eq!(
            violations_of(document.replace(&body))[0].1,
            ViolationCode::Malformed
        );
    }
    Ok(())
}

async fn dollar_keys_stay_data(site: Site) -> TestResult {
    let tickets = site.open(SCHEMAS).await?.collection("Ticket")?;
    let hex = ObjectId::new().to_hex();
    let data = json!({ "a": { "$oid": hex }, "b": { "$numberLong": "1" }, "$set": { "c": 1 } });
    let expected = doc! { "a": { "$oid": &hex }, "b": { "$numberLong": "1" }, "$set": { "c": 1 } };

    let created = tickets
        .create_from(&json!({ "title": "a", "data": data }))
        .await?;
    let mut patched = tickets
        .create(doc! { "title": "a", "data": { "a": ObjectId::new(), "b": 1_i64 } })
        .await?;
    patched.merge_patch(&json!({ "data": data }))?;
    patched.save().await?;
    for id in [created.id(), patched.id()] {
        assert_eq!(tickets.get(id).await?["data"], expected.clone().into());
    }

    let wrapped = patched.merge_patch(&json!({ "due": { "$date": "2020-01-01T00:00:00Z" } }));
    assert_eq!(
        violations_of(wrapped),
        [("due".into(), ViolationCode::Type)]
    );
    Ok(())
}

async fn every_violation_comes_in_one_answer(site: Site) -> TestResult {
    let tickets = site.open(SCHEMAS).await?.collection("Ticket")?;
    let mut ticket = tickets.create(doc! { "title": "a" }).await?;
    let body = json!({ "state": "lost" });

    for mut found in [
        violations_of(tickets.new_document(doc! { "state": "lost" })),
        violations_of(tickets.create_from(&body).await),
        violations_of(ticket.replace(&body)),
        violations_of(ticket.merge_patch(&json!({ "state": "lost", "title": null }))),
    ] {
        found.sort_by(|a, b| a.0.cmp(&b.0));
        let expected = [
            ("state".into(), ViolationCode::Choice),
            ("title".into(), ViolationCode::Required),
        ];
        assert_eq!(found, expected);
    }
    assert!(ticket.pending_changes()?.is_empty());
    assert!(tickets.new_document(doc! {}).is_ok());
    Ok(())
}

async fn history_and_errors_are_plain_json(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let db = db.with_date(bson::DateTime::from_millis(0));
    let mut ticket = db
        .collection("Ticket")?
        .create(doc! { "title": "a" })
        .await?;
    ticket.set("due", "2020-01-02")?;
    ticket.save().author("ann").await?;
    let operation = ticket.last_operation().unwrap().to_string();

    let entry = json!({
        "version": 2, "kind": "update", "date": "1970-01-01T00:00:00Z", "operation": operation,
        "author": "ann", "value": "2020-01-02T00:00:00Z",
    });
    assert_eq!(
        serde_json::to_value(ticket.history("due").all().await?)?,
        json!([entry])
    );

    let revision = serde_json::to_value(&db.log().await?[0])?;
    assert_eq!(revision["id"], out_and_back(&ticket)?["_id"]);
    assert_eq!(
        revision["changes"],
        json!([{ "path": "due", "after": entry["value"] }])
    );

    let error = serde_json::to_value(ticket.set("title", 1).unwrap_err())?;
    assert_eq!(error["code"], "invalid");
    assert_eq!(
        error["violations"],
        json!([{ "path": "title", "code": "type", "expected": "str", "found": "int 1" }])
    );

    let as_bson = bson::serialize_to_vec(&ticket)?;
    assert_eq!(as_bson, ticket.to_raw()?.into_bytes());
    Ok(())
}
