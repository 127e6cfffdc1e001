//! `must_exist`.

use coconut::bson::doc;
use coconut::{Schemas, ViolationCode};

use super::{message_of, violations_of};
use crate::support::{Site, TestResult};

on_every_store!(
    a_new_reference_must_lead_to_a_live_document,
    a_batch_may_refer_back_and_an_undo_in_a_circle,
    a_deletion_can_always_be_taken_back
);

const SCHEMAS: &str = "
User: {name: str}
Ticket:
  title: str
  owner: {id: User, must_exist: true}
  watchers: {list: [{id: User, must_exist: true}], range: all}
  about: {id: any, must_exist: true}
  blocks: {id: Ticket, must_exist: true}
  helper: {id: User, must_exist: true, on_delete: nullify}
Badge: {of: {id: User, must_exist: true, on_delete: nullify}}
";

async fn a_new_reference_must_lead_to_a_live_document(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let users = db.collection("User")?;
    let tickets = db.collection("Ticket")?;
    users
        .create_many([doc! { "_id": 1 }, doc! { "_id": 2 }])
        .await?;

    let about = doc! { "$ref": "User", "$id": 7 };
    let dangling = tickets.create(doc! { "owner": 9, "watchers": [1, 8], "about": about });
    let expected = ["owner", "watchers.1", "about"].map(|at| (at.into(), ViolationCode::Reference));
    assert_eq!(violations_of(dangling.await), expected);

    let mut ticket = tickets.create(doc! { "watchers": [1] }).await?;
    users.delete(1).await?;
    ticket.insert("watchers", 0, 2)?;
    ticket.save().await?;

    let to_deleted = tickets.update_many(doc! {}, doc! { "$set": { "owner": 1 } });
    assert_eq!(
        message_of(to_deleted.await),
        "invalid Ticket: owner: expected a reference to an existing User, found 1"
    );
    Ok(())
}

async fn a_batch_may_refer_back_and_an_undo_in_a_circle(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let tickets = db.collection("Ticket")?;
    let first = doc! { "_id": 1, "blocks": 1 };
    let second = doc! { "_id": 2, "blocks": 1 };

    let forwards = tickets.create_many([second.clone(), first.clone()]).await;
    assert!(message_of(forwards).starts_with("record 1: invalid Ticket: blocks"));
    tickets.create_many([first, second]).await?;

    tickets
        .update_one(doc! { "_id": 1 }, doc! { "$set": { "blocks": 2 } })
        .await?;
    let deletion = tickets.delete_many(doc! {}).await?;
    assert_eq!(db.undo(deletion.operation).await?.written, 2);
    Ok(())
}

async fn a_deletion_can_always_be_taken_back(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let users = db.collection("User")?;
    let tickets = db.collection("Ticket")?;
    users.create(doc! { "_id": 1 }).await?;
    tickets
        .create(doc! { "_id": 1, "owner": 1, "helper": 1 })
        .await?;
    db.collection("Badge")?.create(doc! { "of": 1 }).await?;

    let deletion = users.delete(1).await?;
    assert_eq!(db.undo(deletion.operation).await?.written, 3);

    tickets.delete(1).await?;
    users.delete(1).await?;
    assert_eq!(tickets.restore(1).await?["owner"], 1.into());
    Ok(())
}

#[test]
fn only_a_reference_takes_the_option() {
    let refusal = message_of(Schemas::from_yaml("A: {n: {int: any, must_exist: true}}"));
    assert!(refusal.contains("`must_exist`"), "{refusal}");
}
