//! The connection URLs that teams really have.

mod tls;

use coconut::bson::doc;
use coconut::{Database, Error, Schemas};

use crate::support::{Site, StoreKind, TestResult, run};

async fn open(url: &str) -> coconut::Result<Database> {
    Database::open(url, Schemas::from_yaml("Note: {text: str}")?).await
}

/// Saves a document twice, and reads its history back.
async fn assert_works(url: &str) -> TestResult {
    let db = open(url).await?;
    let mut note = db
        .collection("Note")?
        .create(doc! { "text": "a".repeat(1000) })
        .await?;
    note.set("text", "b")?;
    note.save().await?;
    db.flush().await?;
    assert_eq!(note.history("text").all().await?.len(), 2);
    Ok(db.close().await?)
}

/// The message that a URL is refused with, before any connection is made.
async fn refusal(url: &str) -> String {
    let error = open(url).await.unwrap_err();
    assert!(matches!(error, Error::Usage(_)), "{error:?}");
    assert!(!format!("{error:?}").contains("s3cret"), "{error:?}");
    error.to_string()
}

async fn bytes_decompressed(site: &Site, compressor: &str) -> TestResult<i64> {
    let status = site
        .driver()
        .await
        .run_command(doc! { "serverStatus": 1 })
        .await?;
    let mut part = &status;
    for key in ["network", "compression", compressor, "decompressor"] {
        part = part.get_document(key)?;
    }
    Ok(part.get_i64("bytesOut")?)
}

#[test]
#[ignore = "needs a MongoDB server"]
fn each_compressor_is_used() {
    run(StoreKind::Standalone, async |site: Site| {
        for compressor in ["zstd", "zlib", "snappy"] {
            let before = bytes_decompressed(&site, compressor).await?;
            assert_works(&format!("{}&compressors={compressor}", site.location)).await?;
            let after = bytes_decompressed(&site, compressor).await?;
            assert!(after > before + 1000, "{compressor}");
        }
        Ok(())
    });
}

#[test]
#[ignore = "needs a MongoDB server"]
fn options_that_ask_for_the_defaults_are_taken() {
    run(StoreKind::Standalone, async |site: Site| {
        let options =
            "uuidRepresentation=standard&socketTimeoutMS=0&retryWrites=true&appName=shop&";
        assert_works(&format!("{}&{options}", site.location)).await
    });
}

#[tokio::test]
async fn an_option_that_cannot_be_used_is_named() {
    let nobody = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let host = nobody.local_addr().unwrap();
    for (option, words) in [
        (
            "socketTimeoutMS=5000",
            "`socketTimeoutMS` is one that MongoDB's Rust driver lacks",
        ),
        (
            "timeoutms=5000",
            "`timeoutms` is one that MongoDB's Rust driver lacks",
        ),
        ("proxyPassword=s3cret", "`proxyPassword` is one that"),
        (
            "compressors=lz4",
            "`compressors` is unknown, has a bad value",
        ),
        (
            "uuidRepresentation=s3cret",
            "`uuidRepresentation` is unknown, has a bad value",
        ),
        ("maxPoolSize=0", "`maxPoolSize` is unknown, has a bad value"),
        ("tls=false&tlsCAFile=ca.pem", "does not go with the others"),
        ("journal", "option 2 is not of the form NAME=VALUE"),
        ("replicaSte=a", "`replicaSte` is unknown"),
        (
            "tlsCAFile=/nowhere/ca.pem",
            "cannot read the `tlsCAFile` /nowhere/ca.pem",
        ),
        (
            "tlsCertificateKeyFile=/nowhere/a.pem",
            "cannot read the `tlsCertificateKeyFile`",
        ),
    ] {
        let said = refusal(&format!("mongodb://ann:s3cret@{host}/app?w=1&{option}")).await;
        assert!(
            said.contains(words) && !said.contains("`w`"),
            "{option}: {said}"
        );
    }
}
