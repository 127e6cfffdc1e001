//! `file` and `image` fields.

use coconut::bson::{doc, oid::ObjectId};
use coconut::{Document, Error};

use crate::support::{Site, TestResult};

on_every_store!(
    an_old_version_opens_its_old_file,
    an_image_knows_its_format_and_size
);
#[cfg(feature = "mongodb")]
on_mongodb!(the_official_driver_shares_our_files);

const SCHEMAS: &str = "Report: {scan: file, logo: image}";

/// Several chunks, none like another.
fn content() -> Vec<u8> {
    (0..200_000_u32).flat_map(u32::to_le_bytes).collect()
}

async fn read(report: &Document) -> coconut::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    report
        .attachment("scan")
        .await?
        .unwrap()
        .copy_to(&mut bytes)
        .await?;
    Ok(bytes)
}

async fn an_old_version_opens_its_old_file(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let (reports, first) = (
        db.collection("Report")?,
        db.upload("scan.bin", &content()[..]).await?,
    );
    assert_eq!(
        (
            first.name(),
            first.length(),
            first.chunks().all().await?.len()
        ),
        ("scan.bin", 800_000, 4)
    );
    reports
        .create(doc! { "_id": 1, "scan": first.id() })
        .await?;
    let empty = db.upload("empty", &b""[..]).await?;
    let report = reports
        .modify(1, |report| report.set("scan", empty.id()))
        .await?;
    assert!(
        read(&report).await?.is_empty()
            && read(&reports.get_at_version(1, 1).await?).await? == content()
    );
    assert!(report.attachment("logo").await?.is_none());
    assert!(matches!(
        reports.create(doc! { "scan": ObjectId::new() }).await,
        Err(Error::Invalid { .. })
    ));
    Ok(())
}

async fn an_image_knows_its_format_and_size(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    let gif = b"GIF89a\x03\x00\x02\x00\x80\x00\x00\x00\x00\x00\xff\xff\xff;";
    let (image, text) = (
        db.upload("logo", &gif[..]).await?,
        db.upload("logo.gif", &b"only some words"[..]).await?,
    );
    let report = db
        .collection("Report")?
        .create(doc! { "logo": image.id() })
        .await?;
    let info = report.attachment("logo").await?.unwrap().image().unwrap();
    assert_eq!(
        (info.format.as_str(), info.width, info.height),
        ("gif", 3, 2)
    );
    let refused = db
        .collection("Report")?
        .create(doc! { "logo": text.id() })
        .await
        .unwrap_err();
    assert!(
        refused
            .to_string()
            .contains("logo: expected the id of an uploaded image"),
        "{refused}"
    );
    Ok(())
}

#[cfg(feature = "mongodb")]
async fn the_official_driver_shares_our_files(site: Site) -> TestResult {
    use futures_util::{AsyncReadExt, AsyncWriteExt};
    let (db, bucket) = (
        site.open(SCHEMAS).await?,
        site.driver().await.gridfs_bucket(None),
    );
    let mut bytes = Vec::new();
    bucket
        .open_download_stream(db.upload("ours", &content()[..]).await?.id().into())
        .await?
        .read_to_end(&mut bytes)
        .await?;
    assert!(bytes == content());

    let mut upload = bucket
        .open_upload_stream("theirs")
        .chunk_size_bytes(100_001)
        .await?;
    upload.write_all(&content()).await?;
    upload.close().await?;
    assert!(
        read(
            &db.collection("Report")?
                .create(doc! { "scan": upload.id() })
                .await?
        )
        .await?
            == content()
    );
    Ok(())
}
