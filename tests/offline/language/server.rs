//! A real server, given our `$jsonSchema`, agrees with our validator.

use coconut::bson::{Document, doc, oid::ObjectId};
use coconut::{Dialect, JsonSchema, Schemas};
use mongodb::{Client, Database};

use super::samples::{Tally, samples};
use super::support::{field, schema};

const DOCUMENT_FAILED_VALIDATION: i32 = 121;

async fn database() -> Database {
    let url = std::env::var("COCONUT_TEST_STANDALONE")
        .expect("scripts/test.sh sets COCONUT_TEST_STANDALONE");
    let database = Client::with_uri_str(url)
        .await
        .unwrap()
        .database(&format!("export_{}", ObjectId::new()));
    database.create_collection("checked").await.unwrap();
    database
}

/// Whether the server, enforcing `export`, takes each document.
async fn verdicts(database: &Database, export: &JsonSchema, documents: &[Document]) -> Vec<bool> {
    let enforce = doc! { "collMod": "checked", "validator": { "$jsonSchema": &export.schema } };
    database
        .run_command(enforce)
        .await
        .unwrap_or_else(|error| panic!("{error} in {}", export.schema));
    let insert = doc! { "insert": "checked", "documents": documents, "ordered": false };
    let reply = database.run_command(insert).await.unwrap();
    let mut verdicts = vec![true; documents.len()];
    for error in reply.get_array("writeErrors").into_iter().flatten() {
        let error = error.as_document().unwrap();
        assert_eq!(
            error.get_i32("code").unwrap(),
            DOCUMENT_FAILED_VALIDATION,
            "{error}"
        );
        verdicts[error.get_i32("index").unwrap() as usize] = false;
    }
    verdicts
}

#[tokio::test]
#[ignore = "needs a MongoDB server"]
async fn a_server_agrees() {
    let (database, mut tally) = (database().await, Tally::default());
    for sample in samples() {
        let export = sample.schema.json_schema(Dialect::MongoDb);
        let theirs = verdicts(&database, &export, &sample.documents).await;
        for (document, is_accepted) in sample.documents.iter().zip(theirs) {
            tally.add(&sample, &export.omitted, document, is_accepted);
        }
    }
    database.drop().await.unwrap();
    tally.conclude();
}

#[tokio::test]
#[ignore = "needs a MongoDB server"]
async fn a_server_takes_stored_names_reserved_keys_and_tombstones() {
    let stored = |mut fields: Document| {
        fields.extend(doc! { "__version__": 2_i64, "__head__": ObjectId::new(), "__pending__": [{}], "__queued__": true });
        fields
    };
    let (documents, expected): (Vec<Document>, Vec<bool>) = [
        (doc! { "_id": "a", "n": "Ann" }, true),
        (stored(doc! { "_id": "b", "n": "Ann" }), true),
        (
            stored(doc! { "_id": "c", "n": "Ann", "_cls": "Child", "age": 1 }),
            true,
        ),
        (stored(doc! { "_id": "d", "__active__": false }), true),
        (stored(doc! { "_id": "e" }), false),
        (stored(doc! { "_id": "f", "name": "Ann" }), false),
        (
            stored(doc! { "_id": "g", "__active__": false, "n": 1 }),
            false,
        ),
        (stored(doc! { "_id": 1, "n": "Ann" }), false),
    ]
    .into_iter()
    .unzip();
    for others in ["", ", extra: {str: any, nullable: false}"] {
        let fields =
            "{code: {str: any, primary_key: true}, name: {str: any, required: true, stored_as: n}}";
        let family = schema(&format!(
            "T: {{dict: {fields}{others}}}\nChild: {{dict: {{age: int}}, extends: T}}"
        ));
        let database = database().await;
        assert_eq!(
            verdicts(&database, &family.json_schema(Dialect::MongoDb), &documents).await,
            expected
        );
        database.drop().await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs a MongoDB server"]
async fn a_server_takes_the_exports_of_deep_schemas_and_of_the_examples() {
    let database = database().await;
    let deep = field(&format!(
        "{}int{}",
        "{list: [{one_of: [str, ".repeat(60),
        "]}]}".repeat(60)
    ));
    let examples = Schemas::load(concat!(env!("CARGO_MANIFEST_DIR"), "/schemas")).unwrap();
    for schema in examples.iter().chain([deep]) {
        let documents = [
            doc! { "__active__": false },
            doc! { "_cls": 1, "__active__": true, "v": 1 },
        ];
        let found = verdicts(&database, &schema.json_schema(Dialect::MongoDb), &documents).await;
        assert_eq!(found, [true, schema.name() == "Note"], "{schema:?}");
    }
    database.drop().await.unwrap();
}
