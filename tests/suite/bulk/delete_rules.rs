//! What becomes of the documents that refer to a deleted one.

use coconut::bson::doc;
use coconut::{Database, Error};

use super::{assert_fails, ids, revisions_in};
use crate::support::{Site, TestResult};

on_every_store!(
    rules_apply_at_any_depth_under_one_operation,
    rules_apply_to_dbrefs,
    cascades_end_on_cycles,
    deny_is_found_before_anything_changes,
);

const SCHEMAS: &str = "
User: {name: str}
Team:
  kept: {id: User}
  lead: {dict: {user: {id: User, on_delete: nullify}}}
  members: {list: [{id: User, on_delete: pull}], range: all}
  grid: {list: [{list: [{id: User, on_delete: pull}], range: all}], range: all}
Note:
  owner: {id: User, on_delete: cascade}
  parent: {id: Note, on_delete: cascade}
Pin:
  note: {id: Note, on_delete: deny}
Flag:
  about: {id: any, on_delete: cascade}
  also: {list: [{id: any, on_delete: pull}], range: all}
";

async fn with_users(site: &Site) -> TestResult<Database> {
    let db = site.open(SCHEMAS).await?;
    db.collection("User")?
        .create_many([doc! { "_id": 1 }, doc! { "_id": 2 }])
        .await?;
    Ok(db)
}

async fn rules_apply_at_any_depth_under_one_operation(site: Site) -> TestResult {
    let db = with_users(&site).await?;
    let (teams, notes) = (db.collection("Team")?, db.collection("Note")?);
    teams
        .create(doc! { "_id": 1, "kept": 1, "lead": { "user": 1 }, "members": [1, 2, 1] })
        .await?;
    teams
        .create(doc! { "_id": 2, "grid": [[2, 1], [1]] })
        .await?;
    notes
        .create_many([
            doc! { "_id": 1, "owner": 1 },
            doc! { "_id": 2, "parent": 1 },
            doc! { "_id": 3, "owner": 2 },
        ])
        .await?;
    let done = db.collection("User")?.delete(1).await?;
    assert_eq!(
        (
            done.matched,
            done.written,
            revisions_in(&db, done.operation).await?
        ),
        (1, 5, 5)
    );
    assert_eq!(
        teams.get(1).await?.to_document()?,
        doc! { "_id": 1, "kept": 1, "lead": { "user": null }, "members": [2] }
    );
    assert_eq!(
        teams.get(2).await?.to_document()?,
        doc! { "_id": 2, "grid": [[2], []] }
    );
    assert_eq!(ids(notes.all()).await?, [3]);
    Ok(())
}

async fn rules_apply_to_dbrefs(site: Site) -> TestResult {
    let db = with_users(&site).await?;
    let (users, flags) = (db.collection("User")?, db.collection("Flag")?);
    let user = users.get(1).await?.link()?;
    let team = db
        .collection("Team")?
        .create(doc! { "_id": 1 })
        .await?
        .link()?;
    flags
        .create(doc! { "_id": 1, "about": user.clone() })
        .await?;
    flags
        .create(doc! { "_id": 2, "about": team.clone(), "also": [user, team.clone()] })
        .await?;
    users.delete_many(doc! {}).await?;
    assert_eq!(flags.all().one().await?["also"], vec![team].into());
    Ok(())
}

async fn cascades_end_on_cycles(site: Site) -> TestResult {
    let notes = with_users(&site).await?.collection("Note")?;
    notes
        .create_many((0..3).map(|id| doc! { "_id": id, "parent": (id + 1) % 3 }))
        .await?;
    assert_eq!(notes.get(0).await?.delete().await?.written, 3);
    assert_eq!(notes.all().count().await?, 0);
    Ok(())
}

async fn deny_is_found_before_anything_changes(site: Site) -> TestResult {
    let db = with_users(&site).await?;
    db.collection("Team")?
        .create(doc! { "members": [1, 2] })
        .await?;
    db.collection("Note")?
        .create(doc! { "_id": 7, "owner": 2 })
        .await?;
    db.collection("Pin")?.create(doc! { "note": 7 }).await?;
    assert_fails!(
        db.collection("User")?.delete_many(doc! {}).await,
        Error::Refused(_),
        "Pin"
    );
    assert_eq!(db.log().stream().all().await?.len(), 5);
    Ok(())
}
