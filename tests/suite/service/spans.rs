//! What a `tracing` subscriber is told.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use coconut::bson::doc;
use tracing::field::Field;
use tracing::instrument::WithSubscriber;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::support::{Site, TestResult};

on_every_store!(each_call_has_a_span_without_values);

type Fields = BTreeMap<&'static str, String>;

/// The fields of each span, in the order that they began.
#[derive(Clone, Default)]
struct Spans(Arc<Mutex<Vec<Fields>>>);

impl Subscriber for Spans {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("coconut")
    }

    fn new_span(&self, attributes: &Attributes<'_>) -> Id {
        let id = {
            let mut spans = self.0.lock().unwrap();
            spans.push(Fields::new());
            Id::from_u64(spans.len() as u64)
        };
        self.record(&id, &Record::new(attributes.values()));
        id
    }

    fn record(&self, span: &Id, values: &Record<'_>) {
        let fields = &mut self.0.lock().unwrap()[span.into_u64() as usize - 1];
        values.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            fields.insert(field.name(), format!("{value:?}").replace('"', ""));
        });
    }

    fn event(&self, event: &Event<'_>) {
        assert!(!format!("{event:?}").contains("secret"));
    }

    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

async fn each_call_has_a_span_without_values(site: Site) -> TestResult {
    let db = site.open("Person: {name: str, age: int}").await?;
    let people = db.collection("Person")?;
    let spans = Spans::default();
    // With only one subscriber, a thread that has none can switch a call site off for all.
    let _second = tracing::Dispatch::new(Spans::default());

    let calls = async {
        people.create(doc! { "_id": 7, "name": "secret" }).await?;
        assert!(people.create(doc! { "age": "secret" }).await.is_err());
        let mut person = people.get(7).await?;
        person.set("age", 1)?;
        person.save().await?;
        people.find(doc! { "name": "secret" }).await?;
        person.history("").all().await?;
        people.delete_many(doc! {}).await
    };
    calls.with_subscriber(spans.clone()).await?;

    let spans = spans.0.lock().unwrap();
    let mut lines = Vec::new();
    for fields in spans.iter() {
        assert!(fields["elapsed_us"].parse::<u64>().is_ok());
        let shown = ["call", "type", "id", "read", "written", "outcome"];
        lines.push(
            shown
                .map(|name| fields.get(name).map_or("-", String::as_str))
                .join(" "),
        );
    }
    assert_eq!(
        lines,
        [
            "Create Person 7 0 1 ok",
            "Create Person - 0 0 invalid",
            "Get Person 7 1 0 ok",
            "Save Person 7 0 1 ok",
            "Find Person - 1 0 ok",
            "History Person 7 2 0 ok",
            "Delete Person - 0 1 ok",
        ]
    );
    assert!(!format!("{spans:?}").contains("secret"));
    Ok(())
}
