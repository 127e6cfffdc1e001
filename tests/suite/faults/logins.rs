//! A server that requires a password, and a user who may only read.

use coconut::bson::{Document, doc};
use coconut::mongodb::Client;
use coconut::{Database, Error};

use super::audit::{audit, problems};
use super::server::Server;
use super::writer::{Work, Writer, schemas};
use crate::support::{Site, StoreKind, TestResult, run};

#[test]
#[ignore = "needs a MongoDB server"]
fn logins_and_roles_are_honoured() {
    run(StoreKind::Embedded, logins_and_roles);
}

async fn logins_and_roles(site: Site) -> TestResult {
    let server = Server::start(&["--auth"]).await?;
    let url = |login: &str| format!("mongodb://{login}{}/app", server.host);
    server
        .command(doc! { "createUser": "root", "pwd": "root", "roles": ["root"] })
        .await?;
    let root = Client::with_uri_str(format!("mongodb://root:root@{}", server.host))
        .await?
        .database("app");
    for (user, role) in [("ann", "readWrite"), ("bo", "read")] {
        root.run_command(doc! { "createUser": user, "pwd": "s3cret/@", "roles": [role] })
            .await?;
    }
    let (ann, bo) = (url("ann:s3cret%2F%40@"), url("bo:s3cret%2F%40@"));

    for (login, cause) in [
        ("", "requires authentication"),
        ("ann:s3cret@", "Authentication failed"),
    ] {
        let error = Database::open(url(login), schemas(1)).await.unwrap_err();
        let shown = format!("{error} {error:?}");
        assert!(
            shown.starts_with(&url("")) && shown.contains(cause) && !shown.contains("s3cret"),
            "{shown}"
        );
    }

    let journal = Writer::begin_at(&ann, &site).await?;
    let mut writer = Writer::open(&ann, &journal).await?;
    for work in Work::all_on(StoreKind::Standalone) {
        writer.run(work).await?;
    }
    writer.db.flush().await?;
    // These revisions stay pending, and the reader has no right to copy them.
    root.run_command(doc! { "collMod": "Revision", "validator": { "never": true } })
        .await?;
    writer.run(Work::Save).await?;

    let mut reader = Writer::open(&bo, &journal).await?;
    let refusal = reader.run(Work::Save).await.unwrap_err();
    assert!(
        matches!(
            &refusal,
            Error::Store {
                is_transient: false,
                ..
            }
        ),
        "{refusal:?}"
    );
    assert_eq!(
        refusal.to_string().split(" to execute").next(),
        Some(&*format!("{}: not authorized on app", url("")))
    );
    assert_eq!(problems(&reader.db, &journal).await?, [""; 0]);
    reader.db.close().await?;
    assert_eq!(
        root.collection::<Document>("Account")
            .count_documents(doc! { "__queued__": true })
            .await?,
        1
    );

    root.run_command(doc! { "collMod": "Revision", "validator": {} })
        .await?;
    writer.db.close().await?;
    audit(&ann, &journal).await.map(drop)
}
