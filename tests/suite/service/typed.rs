//! Documents as serde types.

use std::collections::{BTreeMap, BTreeSet};

use coconut::bson::oid::ObjectId;
use coconut::bson::{self, Bson, doc};
use coconut::{Error, Hooks, ViolationCode};
use serde::{Deserialize, Serialize};

use super::{message_of, violations_of};
use crate::support::{Site, TestResult, assert_identical};

on_every_store!(
    a_typed_document_is_created_changed_and_found,
    jiffs_dates_uuids_and_decimals_keep_their_types,
    buffered_values_are_read_as_their_fields_want,
    errors_name_the_path,
    a_null_id_is_generated_by_every_call,
    renames_primary_keys_and_families_hold,
    a_set_keeps_the_right_members,
    text_stays_text_where_the_schema_or_the_store_has_text,
);
#[cfg(feature = "chrono")]
on_every_store!(chronos_dates_stand_beside_bsons);

const SCHEMAS: &str = "
Person:
  _id: objectid
  name: {str: any, required: true}
  age: {int: any, min: 0}
  role: {str: any, default: member, choices: [member, admin]}
  nick: str
  secret: str
  stamp: int
Loose: any
Note: {at: str, data: any}
";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Person {
    #[serde(rename = "_id")]
    id: Option<ObjectId>,
    name: Option<String>,
    age: i32,
    role: Option<String>,
    nick: Option<String>,
    stamp: Option<i32>,
}

fn person(name: &str, age: i32) -> Person {
    Person {
        name: Some(name.into()),
        age,
        ..Person::default()
    }
}

fn date(text: &str) -> bson::DateTime {
    bson::DateTime::parse_rfc3339_str(text).unwrap()
}

async fn a_typed_document_is_created_changed_and_found(site: Site) -> TestResult {
    let stamp = Hooks::new().before_save(|fields| {
        fields.insert("stamp", fields.get("age").cloned());
        Ok(())
    });
    let db = site.open(SCHEMAS).await?.with_hooks("Person", stamp)?;
    let people = db.collection("Person")?.typed::<Person>();

    let mut ann = people.create(&person("Ann", 29)).author("bo").await?;
    let others = [person("Bo", 41), person("Cy", 35)];
    assert_eq!(people.create_many(&others).await?.written, 2);
    assert_eq!(ann.id().as_object_id(), Some(ann.id.unwrap()));
    assert_eq!((ann.role.as_deref(), &ann.nick), (Some("member"), &None));

    ann.edit_untyped(|ann| ann.set("secret", "s"))?;
    ann.age += 1;
    assert_eq!(ann.pending_changes()?.len(), 2);
    ann.save().await?;
    ann.save().await?;
    assert_eq!((ann.version(), ann.stamp), (2, Some(30)));
    assert_eq!(ann.history("age").all().await?[1].author(), Some("bo"));

    let older = people.modify(ann.id, |ann| {
        ann.age += 1;
        Ok(())
    });
    assert_eq!(
        older.if_version(2).await?.to_untyped()?["secret"],
        "s".into()
    );
    ann.age = 50;
    assert!(matches!(ann.save().await, Err(Error::Conflict { .. })));
    ann.reload().await?;
    assert_eq!(ann.age, 31);

    ann.age = -1;
    assert_eq!(
        violations_of(ann.save().await),
        [("age".into(), ViolationCode::Min)]
    );
    ann.age = 32;
    ann.save().await?;

    let found = people
        .find(doc! { "age": { "$gt": 33 } })
        .sort(doc! { "age": 1 })
        .await?;
    assert_eq!(
        found.iter().map(|one| one.age).collect::<Vec<_>>(),
        [35, 41]
    );
    let json = serde_json::to_value(&ann)?;
    assert_eq!(json["_id"], ann.id.unwrap().to_hex());
    assert_eq!(json.get("secret"), None);
    Ok(())
}

async fn jiffs_dates_uuids_and_decimals_keep_their_types(site: Site) -> TestResult {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Mixed {
        instant: jiff::Timestamp,
        day: jiff::civil::Date,
        civil: Option<jiff::civil::DateTime>,
        zoned: Vec<jiff::ZonedDateTime>,
        clock: jiff::civil::Time,
        own: bson::DateTime,
        uuid: uuid::Uuid,
        own_uuid: bson::Uuid,
        price: bson::Decimal128,
        looks_like_one: String,
        scores: BTreeMap<String, Option<i32>>,
        extra: bson::Document,
    }
    let at = date("2020-01-02T03:04:05Z");
    let uuid = uuid::Uuid::new_v4();
    let price: bson::Decimal128 = "9.90".parse()?;
    let value = Mixed {
        instant: "2020-01-02T03:04:05Z".parse()?,
        day: "2020-01-02".parse()?,
        civil: Some("2020-01-02T03:04:05".parse()?),
        zoned: vec!["2020-01-02T03:04:05Z[UTC]".parse()?],
        clock: "03:04:05".parse()?,
        own: at,
        uuid,
        own_uuid: uuid.into(),
        price,
        looks_like_one: "2020-01-02".into(),
        scores: [("a".into(), None)].into(),
        extra: doc! { "at": at, "price": price },
    };

    let loose = site.open(SCHEMAS).await?.collection("Loose")?;
    let mut mixed = loose.typed::<Mixed>().create(&value).await?;
    assert_eq!(*mixed, value);
    mixed.day = mixed.day.tomorrow()?;
    mixed.save().await?;

    let binary = bson::Uuid::from(uuid);
    let expected = doc! {
        "_id": mixed.id(), "instant": at, "day": date("2020-01-03T00:00:00Z"), "civil": at,
        "zoned": [at], "clock": "03:04:05", "own": at, "uuid": binary, "own_uuid": binary,
        "price": price, "looks_like_one": "2020-01-02", "scores": { "a": null },
        "extra": { "at": at, "price": price },
    };
    assert_identical(&loose.get(mixed.id()).await?.to_document()?, &expected);
    Ok(())
}

#[cfg(feature = "chrono")]
async fn chronos_dates_stand_beside_bsons(site: Site) -> TestResult {
    #[derive(Debug, Serialize, Deserialize)]
    struct Event {
        seen: chrono::DateTime<chrono::Utc>,
        day: chrono::NaiveDate,
        civil: chrono::NaiveDateTime,
        due: Option<chrono::NaiveDate>,
        own: bson::DateTime,
        extra: bson::Document,
    }
    let at = date("2020-01-02T03:04:05Z");
    let loose = site.open(SCHEMAS).await?.collection("Loose")?;
    let fields =
        doc! { "_id": 1, "seen": at, "day": at, "civil": at, "own": at, "extra": { "at": at } };
    let mut event = loose.create(fields).await?;

    event.edit(|event: &mut Event| {
        assert_eq!(event.extra.get("at"), Some(&Bson::DateTime(at)));
        event.seen += chrono::Duration::days(1);
        event.civil += chrono::Duration::days(1);
        event.due = Some(event.day);
        event.extra.insert("too", event.own);
    })?;
    let later = date("2020-01-03T03:04:05Z");
    let expected = doc! {
        "_id": 1, "seen": later, "day": at, "civil": later, "own": at,
        "extra": { "at": at, "too": at }, "due": date("2020-01-02T00:00:00Z"),
    };
    assert_identical(&event.to_document()?, &expected);

    event.unset("own")?;
    assert!(message_of(event.get::<Event>("")).ends_with("Event: `own` is absent"));
    Ok(())
}

async fn buffered_values_are_read_as_their_fields_want(site: Site) -> TestResult {
    #[derive(Debug, Serialize, Deserialize)]
    struct Audit {
        made: jiff::Timestamp,
        day: jiff::civil::Date,
        own: bson::DateTime,
    }
    #[derive(Debug, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Step {
        Sent { on: jiff::Timestamp },
    }
    #[derive(Debug, Serialize, Deserialize)]
    struct Parcel {
        step: Step,
        #[serde(flatten)]
        audit: Audit,
        #[serde(flatten)]
        rest: bson::Document,
    }
    let at = date("2020-01-02T00:00:00Z");
    let id = ObjectId::new();
    let loose = site.open(SCHEMAS).await?.collection("Loose")?;
    let fields = doc! {
        "_id": id, "step": { "kind": "Sent", "on": at }, "made": at, "day": at, "own": at, "other": at,
    };
    let mut parcel = loose.create(fields).await?.typed::<Parcel>()?;
    assert_eq!(parcel.rest, doc! { "_id": id, "other": at });

    parcel.audit.day = parcel.audit.day.tomorrow()?;
    let changes = parcel.pending_changes()?;
    assert_eq!(changes.len(), 1);
    assert_eq!(
        changes[0].after(),
        Some(&date("2020-01-03T00:00:00Z").into())
    );

    let refusal = parcel.edit_untyped(|parcel| parcel.unset("day"));
    assert!(message_of(refusal).ends_with("`day` is absent"));
    Ok(())
}

async fn errors_name_the_path(site: Site) -> TestResult {
    #[derive(Debug, Serialize, Deserialize)]
    struct Line {
        count: u64,
    }
    #[derive(Debug, Serialize, Deserialize)]
    struct Order {
        lines: Vec<Line>,
    }
    let db = site.open(SCHEMAS).await?;
    let loose = db.collection("Loose")?;
    let orders = loose.typed::<Order>();
    for (id, line, ending) in [
        (1, doc! {}, "`lines.1.count` is absent"),
        (
            2,
            doc! { "count": null },
            "`lines.1.count`: invalid type: null, expected u64",
        ),
        (
            3,
            doc! { "count": bson::DateTime::now() },
            "`lines.1.count`: invalid type: datetime, expected u64",
        ),
    ] {
        loose
            .create(doc! { "_id": id, "lines": [{ "count": 1 }, line] })
            .await?;
        let message = message_of(orders.get(id).await);
        assert!(message.ends_with(ending), "{message}");
    }

    let lines = vec![Line { count: u64::MAX }];
    assert_eq!(
        violations_of(orders.create(&Order { lines }).await),
        [("lines.0.count".into(), ViolationCode::Malformed)]
    );
    let people = db.collection("Person")?.typed::<Person>();
    let nameless = people
        .create_many([person("Ann", 1), Person::default()])
        .await;
    assert!(message_of(nameless).starts_with("record 2: invalid Person: name"));
    Ok(())
}

async fn a_set_keeps_the_right_members(site: Site) -> TestResult {
    #[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    struct Member {
        name: String,
    }
    #[derive(Serialize, Deserialize)]
    struct Team {
        tags: BTreeSet<String>,
        members: BTreeSet<Member>,
    }
    let loose = site.open(SCHEMAS).await?.collection("Loose")?;
    let members = [doc! { "name": "b", "by": 2 }, doc! { "name": "a", "by": 1 }];
    let fields = doc! { "_id": 1, "tags": ["b", "a"], "members": members.to_vec() };
    let mut team = loose.create(fields).await?;

    team.edit(|team: &mut Team| (team.tags.pop_first(), team.members.pop_first()))?;
    let expected = doc! { "_id": 1, "tags": ["b"], "members": [&members[0]] };
    assert_identical(&team.to_document()?, &expected);
    Ok(())
}

async fn text_stays_text_where_the_schema_or_the_store_has_text(site: Site) -> TestResult {
    #[derive(Serialize, Deserialize)]
    struct Note {
        at: Option<jiff::civil::Date>,
        data: jiff::civil::Date,
    }
    let notes = site.open(SCHEMAS).await?.collection("Note")?;
    let mut note = notes
        .create(doc! { "_id": 1, "data": "2020-01-02" })
        .await?;

    note.edit(|note: &mut Note| {
        note.at = Some(note.data);
        note.data = jiff::civil::date(2021, 1, 1);
    })?;
    let expected = doc! { "_id": 1, "data": "2021-01-01", "at": "2020-01-02" };
    assert_identical(&note.to_document()?, &expected);
    Ok(())
}

async fn a_null_id_is_generated_by_every_call(site: Site) -> TestResult {
    let people = site.open(SCHEMAS).await?.collection("Person")?;
    let fields = bson::serialize_to_document(&person("Ann", 1))?;
    assert_eq!(fields.get("_id"), Some(&Bson::Null));

    people.create(fields.clone()).await?;
    people.create_many([fields.clone(), fields.clone()]).await?;
    people.create_from(&fields).await?;
    people.new_document(fields.clone())?.save().await?;
    people
        .bulk_write([coconut::BulkWrite::create(fields)])
        .await?;
    let with_ids = people.find(doc! { "_id": { "$type": "objectId" } });
    assert_eq!(with_ids.count().await?, 6);
    Ok(())
}

async fn renames_primary_keys_and_families_hold(site: Site) -> TestResult {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Mood {
        Calm,
        Barks { at: String, times: (u8, f32) },
    }
    #[derive(Serialize, Deserialize)]
    struct Pet {
        tag: Option<uuid::Uuid>,
        born: Option<jiff::civil::Date>,
        mood: Mood,
        host: Option<std::net::IpAddr>,
    }
    let yaml = "
Pet:
  tag: {uuid: any, primary_key: true, default: new}
  born: {datetime: any, stored_as: b, nullable: false}
  mood: any
  host: str
Dog: {extends: Pet, dict: {trained: datetime}}
";
    let db = site.open(yaml).await?;
    let pet = Pet {
        tag: None,
        born: Some(jiff::civil::date(1960, 2, 29)),
        mood: Mood::Calm,
        host: Some("::1".parse()?),
    };
    let tag = db
        .collection("Dog")?
        .typed::<Pet>()
        .create(&pet)
        .await?
        .tag
        .unwrap();

    // Through the parent, which knows nothing of `trained`.
    let pets = db.collection("Pet")?;
    let body = serde_json::json!({ "born": "1960-02-29", "mood": "Calm", "trained": "2020-01-02" });
    pets.modify(tag.to_string(), |dog| dog.replace(&body))
        .await?;

    let mut dog = pets.typed::<Pet>().get(tag.to_string()).await?;
    assert_eq!(dog.born, pet.born);
    dog.born = None;
    dog.mood = Mood::Barks {
        at: "post".into(),
        times: (2, 0.1),
    };
    dog.save().await?;

    let stored = pets.get(dog.id()).await?;
    assert_eq!(
        (stored.schema().name(), stored.get_path("born")),
        ("Dog", None)
    );
    assert_eq!(stored["trained"], date("2020-01-02T00:00:00Z").into());
    assert_eq!(stored.get::<Mood>("mood")?, dog.mood);
    Ok(())
}
