//! Delete rules and references when changes are taken back, and what a redaction says it did.

use coconut::NoticeKind::{DanglingReference, KeyNotErased};
use coconut::bson::doc;
use coconut::{Database, OperationId};

use super::{Heard, create};
use crate::support::history::{assert_sound, fields, refusal, set};
use crate::support::{Site, TestResult, holds};

on_every_store!(
    undoing_a_creation_honours_deny,
    deny_does_not_bind_an_undo_that_takes_the_reference_too,
    undoing_a_creation_names_the_references_that_it_leaves,
    bringing_back_a_dangling_reference_says_so,
    a_reference_whose_target_comes_back_too_does_not_dangle,
    a_dry_run_of_an_undo_finds_what_the_real_one_does,
    a_redaction_says_how_much_it_erased,
    a_key_with_a_dot_must_be_escaped_and_goes_only_with_its_map,
);

fn teams_with(rule: &str) -> String {
    format!("{{Team: {{_id: int}}, Player: {{_id: int, team: {{id: Team, on_delete: {rule}}}}}}}")
}

async fn undoing_a_creation_honours_deny(site: Site) -> TestResult {
    let db = site.open(&teams_with("deny")).await?;
    let teams = db.collection("Team")?;
    let players = db.collection("Player")?;
    let creation = create(&teams, doc! { "_id": 1 }).await?;
    create(&teams, doc! { "_id": 2 }).await?;
    teams.delete(2).await?;
    let restoration = teams.restore(2).await?.last_operation().unwrap();
    create(&players, doc! { "_id": 7, "team": 1 }).await?;
    create(&players, doc! { "_id": 8, "team": 2 }).await?;

    let why = refusal(db.undo(creation).await);
    assert_eq!(why, "cannot delete Team 1: Player 7 refers to it at `team`");
    assert!(refusal(db.undo(restoration).await).contains("Player 8"));
    assert_eq!(teams.all().count().await?, 2);

    players.delete(7).await?;
    assert_eq!(db.undo(creation).await?.written, 1);
    assert_sound(&db).await
}

async fn deny_does_not_bind_an_undo_that_takes_the_reference_too(site: Site) -> TestResult {
    let db = site
        .open("P: {_id: int, boss: {id: P, on_delete: deny}}")
        .await?;
    let people = db.collection("P")?;
    let both = [doc! { "_id": 1, "boss": 2 }, doc! { "_id": 2, "boss": 1 }];
    let created = people.create_many(both).await?;

    assert_eq!(db.undo(created.operation).await?.written, 2);
    assert_sound(&db).await
}

async fn undoing_a_creation_names_the_references_that_it_leaves(site: Site) -> TestResult {
    let db = site.open(&teams_with("cascade")).await?;
    let players = db.collection("Player")?;
    let creation = create(&db.collection("Team")?, doc! { "_id": 1 }).await?;
    create(&players, doc! { "_id": 7, "team": 1 }).await?;

    let heard = Heard::default();
    db.undo(creation).on_notice(heard.listener()).await?;
    heard.assert(&[(DanglingReference, "team")]);
    assert_eq!(fields(&players, 7).await?, doc! { "_id": 7, "team": 1 });
    Ok(())
}

async fn bringing_back_a_dangling_reference_says_so(site: Site) -> TestResult {
    let db = site.open(&teams_with("deny")).await?;
    let teams = db.collection("Team")?;
    let players = db.collection("Player")?;
    teams
        .create_many([doc! { "_id": 1 }, doc! { "_id": 2 }])
        .await?;
    players
        .create_many((1..=4).map(|id| doc! { "_id": id, "team": 1 }))
        .await?;
    set(&players, 1, doc! { "team": 2 }).await?;
    let transfer = set(&players, 2, doc! { "team": 2 }).await?;
    players.delete(3).await?;
    let deletion = players.delete(4).await?.operation;
    teams.delete(1).await?;

    let heard = Heard::default();
    players.revert(1, 1).on_notice(heard.listener()).await?;
    db.undo(transfer).on_notice(heard.listener()).await?;
    players.restore(3).on_notice(heard.listener()).await?;
    db.undo(deletion).on_notice(heard.listener()).await?;
    heard.assert(&[(DanglingReference, "team"); 4]);

    players.revert(1, 2).on_notice(heard.listener()).await?;
    heard.assert(&[]);
    Ok(())
}

async fn a_reference_whose_target_comes_back_too_does_not_dangle(site: Site) -> TestResult {
    let db = site.open(&teams_with("cascade")).await?;
    let teams = db.collection("Team")?;
    create(&teams, doc! { "_id": 1 }).await?;
    create(&db.collection("Player")?, doc! { "_id": 7, "team": 1 }).await?;
    let deletion = teams.delete(1).await?.operation;

    let heard = Heard::default();
    assert_eq!(
        db.undo(deletion).on_notice(heard.listener()).await?.written,
        2
    );
    heard.assert(&[]);
    Ok(())
}

/// Checks that the two agree, and gives the count or the error.
async fn rehearse_and_undo(
    db: &Database,
    operation: OperationId,
) -> TestResult<Result<u64, String>> {
    let revisions = db.log().await?.len();
    let rehearsed = db.undo(operation).dry_run().await;
    assert_eq!(db.log().await?.len(), revisions);

    let outcomes = [rehearsed, db.undo(operation).await];
    let [rehearsed, real] = outcomes.map(|outcome| {
        outcome
            .map(|done| done.written)
            .map_err(|error| error.to_string())
    });
    assert_eq!(rehearsed, real);
    Ok(real)
}

async fn a_dry_run_of_an_undo_finds_what_the_real_one_does(site: Site) -> TestResult {
    let yaml = "
Team: {_id: int, name: {str: any, index: unique}}
Player: {_id: int, team: {id: Team, on_delete: cascade, must_exist: true}}";
    let db = site.open(yaml).await?;
    let teams = db.collection("Team")?;
    let players = db.collection("Player")?;
    let creation = create(&teams, doc! { "_id": 1, "name": "a" }).await?;
    let renaming = set(&teams, 1, doc! { "name": "b" }).await?;
    create(&teams, doc! { "_id": 2, "name": "a" }).await?;
    players
        .create_many([7, 8].map(|id| doc! { "_id": id, "team": 1 }))
        .await?;
    let leaving = set(&players, 8, doc! { "team": 2 }).await?;

    for (operation, why) in [(creation, "changed since"), (renaming, "has the same name")] {
        let error = rehearse_and_undo(&db, operation).await?.unwrap_err();
        assert!(error.contains(why), "{error}");
    }

    // An index that today's schema no longer declares still binds.
    let lax = site.open(&yaml.replace(", index: unique", "")).await?;
    let error = rehearse_and_undo(&lax, renaming).await?.unwrap_err();
    assert!(error.contains("has the same name"), "{error}");

    let cascade = teams.delete(1).await?.operation;
    let error = rehearse_and_undo(&db, leaving).await?.unwrap_err();
    assert!(error.starts_with("invalid Player"), "{error}");
    assert_eq!(rehearse_and_undo(&db, cascade).await?, Ok(2));
    assert_eq!(rehearse_and_undo(&db, cascade).await?, Ok(0));
    Ok(())
}

async fn a_redaction_says_how_much_it_erased(site: Site) -> TestResult {
    let db = site
        .open("P: {_id: int, phone: str, fax: str, telex: str, n: int}")
        .await?;
    let people = db.collection("P")?;
    create(&people, doc! { "_id": 1, "phone": "1", "fax": "2" }).await?;
    set(&people, 1, doc! { "n": 1 }).await?;
    set(&people, 1, doc! { "phone": "3" }).await?;
    people
        .update_one(doc! {}, doc! { "$unset": { "fax": 1 } })
        .await?;

    for (path, expected) in [
        ("phone", (1, 2)),
        ("phone", (0, 0)),
        ("fax", (0, 2)),
        ("telex", (0, 0)),
    ] {
        let erased = people.redact(1, path).await?.erased;
        assert_eq!((erased.documents, erased.revisions), expected, "{path}");
    }
    assert_sound(&db).await
}

async fn a_key_with_a_dot_must_be_escaped_and_goes_only_with_its_map(site: Site) -> TestResult {
    let db = site
        .open("P: {_id: int, shares: {dict: {}, extra: str}}")
        .await?;
    let people = db.collection("P")?;
    let shares = doc! { "a@example.test": "the-share" };
    create(&people, doc! { "_id": 1, "shares": shares }).await?;

    let why = refusal(people.redact(1, "shares.a@example.test").await);
    assert!(why.contains("no version of P 1 held"), "{why}");
    assert!(why.ends_with(r"`shares.a@example\.test`"), "{why}");

    let heard = Heard::default();
    let escaped = r"shares.a@example\.test";
    people
        .redact(1, escaped)
        .on_notice(heard.listener())
        .await?;
    heard.assert(&[(KeyNotErased, escaped)]);

    people
        .redact(1, "shares")
        .on_notice(heard.listener())
        .await?;
    heard.assert(&[]);
    assert_sound(&db).await?;
    db.close().await?;
    assert!(!holds(&site, "the-share").await?);
    assert!(!holds(&site, "a@example").await?);
    Ok(())
}
