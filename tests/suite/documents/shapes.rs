//! The schema options that change what is stored.

use coconut::bson::{Bson, bson, doc};
use coconut::codec::{Codec, UuidRepresentation};
use coconut::{Database, Error, Schemas};

use crate::support::{Site, TestResult, assert_identical, values};

on_every_store!(
    stored_as_holds_in_paths_filters_indexes_and_history,
    children_share_their_parents_collection,
    immutable_fields_and_computed_defaults,
    registered_rules_and_types_hold_on_every_write,
);

async fn stored_as_holds_in_paths_filters_indexes_and_history(site: Site) -> TestResult {
    site.keep_unique_indexes();
    let schemas = "
User:
  email: {str: any, primary_key: true}
  name: {str: any, stored_as: n, index: unique}
  pets: {list: [{dict: {kind: {str: any, stored_as: k}}}], range: all, stored_as: p}
  friend: {id: User}";
    let db = site.open(schemas).await?;
    let users = db.collection("User")?;
    assert!(matches!(
        users.create(doc! { "name": "Nobody" }).await,
        Err(Error::Invalid { .. })
    ));
    let mut ann = users
        .create(doc! { "name": "Ann", "email": "a@x", "pets": [{ "kind": "cat" }] })
        .await?;
    ann.set("pets.0.kind", "dog")?;
    ann.save().await?;
    assert_identical(
        &users.get("a@x").await?.to_document()?,
        &doc! { "email": "a@x", "name": "Ann", "pets": [{ "kind": "dog" }] },
    );
    assert_eq!(
        values(&ann, "pets").await?,
        [
            Some(bson!([{ "kind": "dog" }])),
            Some(bson!([{ "kind": "cat" }]))
        ]
    );
    assert_eq!(db.log().await?[0].changes()[0].path(), "pets.0.kind");
    let query = users.find(
        doc! { "name": "Ann", "pets.kind": "dog", "pets": { "$elemMatch": { "kind": "dog" } } },
    );
    assert_eq!(
        query
            .clone()
            .sort(doc! { "email": 1 })
            .only(["name"])
            .one()
            .await?
            .to_document()?,
        doc! { "email": "a@x", "name": "Ann" }
    );
    assert!(query.explain().await?.index.unwrap().starts_with("n_1"));
    let duplicate = users
        .create(doc! { "email": "b@x", "name": "Ann" })
        .await
        .unwrap_err();
    assert_eq!(
        duplicate.to_string(),
        r#"another User has the same name: "Ann""#
    );
    let bo = users
        .create(doc! { "email": "b@x", "friend": ann.link()? })
        .await?;
    assert_eq!(
        (&bo["friend"], bo.follow("friend").await?.unwrap().id()),
        (&bson!("a@x"), &bson!("a@x"))
    );

    let stored = site
        .open("User: any")
        .await?
        .collection("User")?
        .get("a@x")
        .await?;
    assert_identical(
        &stored.to_document()?,
        &doc! { "_id": "a@x", "n": "Ann", "p": [{ "k": "dog" }] },
    );
    Ok(())
}

async fn children_share_their_parents_collection(site: Site) -> TestResult {
    let schemas = "
Animal: {dict: {name: str}}
Dog: {extends: Animal, dict: {breed: str}}
Puppy: {extends: Dog, dict: {weeks: int}}
Kennel: {dog: {id: Dog}}";
    let db = site.open(schemas).await?;
    let (animals, dogs) = (db.collection("Animal")?, db.collection("Dog")?);
    let animal = animals.create(doc! { "_id": 1, "name": "Moby" }).await?;
    dogs.create(doc! { "_id": 2, "breed": "pug" }).await?;
    let puppy = db
        .collection("Puppy")?
        .create(doc! { "_id": 3, "weeks": 4 })
        .await?;
    let found = animals.all().sort(doc! { "_id": 1 }).await?;
    assert_eq!(
        found
            .iter()
            .map(|animal| animal.schema().name())
            .collect::<Vec<_>>(),
        ["Animal", "Dog", "Puppy"]
    );
    assert_eq!(
        (
            dogs.all().count().await?,
            animals.find(doc! { "weeks": 4 }).count().await?
        ),
        (2, 1)
    );
    assert!(matches!(dogs.get(1).await, Err(Error::NotFound { .. })));
    assert!(matches!(
        animals.create(doc! { "breed": "pug" }).await,
        Err(Error::Invalid { .. })
    ));
    assert_eq!(
        animals.modify(3, |puppy| puppy.set("weeks", 5)).await?["_cls"],
        "Puppy".into()
    );
    assert_eq!(
        db.log()
            .of_type("Dog")
            .await?
            .iter()
            .map(|revision| revision.type_name())
            .collect::<Vec<_>>(),
        ["Puppy", "Puppy", "Dog"]
    );

    let kennels = db.collection("Kennel")?;
    assert!(matches!(
        kennels.create(doc! { "dog": animal.link()? }).await,
        Err(Error::Invalid { .. })
    ));
    assert_eq!(
        kennels
            .create(doc! { "dog": puppy.link()? })
            .await?
            .follow("dog")
            .await?
            .unwrap()
            .schema()
            .name(),
        "Puppy"
    );
    Ok(())
}

async fn immutable_fields_and_computed_defaults(site: Site) -> TestResult {
    let schemas = "Order: {made: {datetime: any, default: now, immutable: true}, key: {uuid: any, default: new}, n: int}";
    let codec = Codec::new().uuid_representation(UuidRepresentation::JavaLegacy);
    let orders = Database::open(
        &site.location,
        Schemas::loader().codec(codec).load_yaml(schemas)?,
    )
    .await?
    .collection("Order")?;
    let (mut first, second) = (orders.create(doc! {}).await?, orders.create(doc! {}).await?);
    assert_ne!(first["key"], second["key"]);
    assert!(
        first
            .set("made", "2000-01-01")
            .unwrap_err()
            .to_string()
            .contains("which cannot change")
    );
    assert!(matches!(
        orders
            .update_many(doc! {}, doc! { "$unset": { "made": 1 } })
            .await,
        Err(Error::Invalid { .. })
    ));

    let key = "00112233-4455-6677-8899-aabbccddeeff";
    first.set("key", key)?;
    first.save().await?;
    let found = orders.all().eq("key", key).one().await?;
    assert!(
        matches!(&found["key"], Bson::Binary(legacy) if u8::from(legacy.subtype) == 3 && legacy.bytes[0] == 0x77)
    );
    assert_eq!(
        (
            found
                .get::<coconut::bson::Uuid>("key")?
                .to_string()
                .as_str(),
            &found["made"]
        ),
        (key, &first["made"])
    );
    Ok(())
}

async fn registered_rules_and_types_hold_on_every_write(site: Site) -> TestResult {
    #[derive(Debug, PartialEq)]
    struct Cents(i64);
    let codec = Codec::new().register(
        "cents",
        |cents: &Cents| cents.0.into(),
        |value| value.as_i64().map(Cents).ok_or("not cents".into()),
    )?;
    let loader = Schemas::loader().codec(codec).rule("ordered", |span| {
        match span.get_i32("from").ok() <= span.get_i32("to").ok() {
            true => Ok(()),
            false => Err("it ends before it starts".into()),
        }
    });
    let schemas = loader
        .load_yaml("Span: {dict: {from: int, to: int, price: cents}, validators: [ordered]}")?;
    let spans = Database::open(&site.location, schemas)
        .await?
        .collection("Span")?;
    let mut span = spans.create(doc! { "from": 1, "to": 2 }).await?;
    span.set("from", 5)?;
    assert!(
        span.save()
            .await
            .unwrap_err()
            .to_string()
            .contains("it ends before it starts")
    );
    span.set("to", 6)?;
    span.set_custom("price", &Cents(250))?;
    assert!(matches!(
        span.set("price", "free"),
        Err(Error::Invalid { .. })
    ));
    span.save().await?;
    assert!(matches!(
        spans
            .update_many(doc! {}, doc! { "$inc": { "from": 5 } })
            .await,
        Err(Error::Invalid { .. })
    ));
    assert_eq!(
        spans.get(span.id()).await?.get_custom::<Cents>("price")?,
        Cents(250)
    );
    Ok(())
}
