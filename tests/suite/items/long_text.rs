//! A revision of a long text grows with the edit.

use coconut::bson::{Bson, doc};

use super::{Order, assert_refused};
use crate::support::{Site, TestResult, holds};

on_every_store!(
    thirty_small_edits_of_a_long_text_take_little_room,
    callers_see_whole_texts,
    a_text_inside_an_item_is_followed_as_that_moves,
    redaction_reaches_every_stretch,
    prune_leaves_no_stretch_that_was_removed,
);

/// 48 kB in 1,000 lines.
fn text() -> String {
    let lines =
        (0..1000).map(|number| format!("line {number:04} of a text that goes on, ön and on...\n"));
    lines.collect()
}

fn edited(text: &str, line: usize, word: &str) -> String {
    text.replacen(&format!("line {line:04}"), &format!("{word} {line:04}"), 1)
}

/// The bytes of all the revisions in the store.
async fn history_bytes(site: &Site) -> TestResult<usize> {
    #[cfg(feature = "mongodb")]
    if site.kind != crate::support::StoreKind::Embedded {
        let revisions = site.driver().await.collection::<Bson>("Revision");
        let mut cursor = revisions.find(doc! {}).await?;
        let mut bytes = 0;
        while cursor.advance().await? {
            bytes += cursor.current().as_bytes().len();
        }
        return Ok(bytes);
    }
    Ok(std::fs::metadata(&site.location)?.len() as usize)
}

async fn thirty_small_edits_of_a_long_text_take_little_room(site: Site) -> TestResult {
    let mut texts = vec![text()];
    assert_eq!(texts[0].len(), 48_000);
    let order = Order::create(&site, doc! { "items": &texts[0] }).await?;
    for step in 0..30 {
        texts.push(edited(&texts[step], step * 33, "lime"));
        order.set("items", &texts[step + 1]).await?;
    }

    for (version, text) in (1..).zip(&texts) {
        let then = order.orders.get_at_version(1, version).await?;
        assert_eq!(then.get_path("items"), Some(&text.into()));
    }
    order.assert_sound().await?;
    order.db.close().await?;

    let bytes = history_bytes(&site).await?;
    assert!((48_000..250_000).contains(&bytes), "{bytes}");
    Ok(())
}

async fn callers_see_whole_texts(site: Site) -> TestResult {
    let first = text();
    let second = edited(&first, 3, "語");
    let third = edited(&second, 900, "🥥");
    let order = Order::create(&site, doc! { "items": &first }).await?;
    let earlier = order.set("items", &second).await?;
    let later = order.set("items", &third).await?;
    let [first, second, third] = [first, second, third].map(|text| Some(Bson::from(text)));

    let logged = order.db.log().operation(earlier).await?;
    let compared = order.orders.diff(1, 1, 2).await?;
    for changes in [logged[0].changes(), &compared[..]] {
        assert_eq!(changes.len(), 1);
        assert_eq!(changes[0].before(), first.as_ref());
        assert_eq!(changes[0].after(), second.as_ref());
    }
    let blames = order.orders.blame(1).await?;
    assert_eq!(blames[1].entry.value(), third.as_ref());

    assert_refused(order.db.undo(earlier).await, "`items` changed since");
    order.db.undo(later).await?;
    assert_eq!(
        order.history("items").await?,
        [(1, first), (2, second.clone()), (3, third), (4, second)]
    );
    Ok(())
}

async fn a_text_inside_an_item_is_followed_as_that_moves(site: Site) -> TestResult {
    let page = |id: i32, text: &str| doc! { "_id": id, "text": text };
    let first = text();
    let second = edited(&first, 1, "other");
    let pages = doc! { "items": [page(1, &first), page(2, &second)] };
    let order = Order::create(&site, pages).await?;

    let mended = edited(&first, 500, "mended");
    let edit = order.set("items.0.text", &mended).await?;
    order
        .set("items", vec![page(2, &second), page(1, &mended)])
        .await?;
    assert_eq!(order.logged().await?, ["items.0 from 1", "items.1 from 0"]);

    order.db.undo(edit).await?;
    assert_eq!(
        order.get("items").await?,
        vec![page(2, &second), page(1, &first)].into()
    );
    assert_eq!(order.history("items.@2.text").await?.len(), 1);
    order.assert_sound().await
}

async fn redaction_reaches_every_stretch(site: Site) -> TestResult {
    const SECRETS: [&str; 4] = ["SECRET-TOP", "SECRET-ITEM", "SECRET-DEEP", "line 0999"];
    let fields = doc! {
        "_id": 1, "top": text(), "items": [{ "_id": 1, "text": text() }], "deep": { "text": text() },
    };
    let order = Order::create_under(&site, "Order: any", fields).await?;
    for (path, secret) in ["top", "items.@1.text", "deep.text"]
        .into_iter()
        .zip(SECRETS)
    {
        order.set(path, edited(&text(), 7, secret)).await?;
        order.set(path, text()).await?;
    }
    order.db.flush().await?;
    assert!(holds(&site, "SECRET-ITEM").await?);

    for path in ["top", "items.text", "deep"] {
        order.orders.redact(1, path).await?;
    }
    for revision in order.db.log().await? {
        let mut changes = revision.changes().iter();
        assert!(changes.any(|change| change.is_redacted()), "{revision:?}");
    }
    assert_eq!(
        order.history("items.@1.text").await?[1..3],
        [(4, None), (5, None)]
    );
    order.assert_sound().await?;
    order.db.close().await?;

    for secret in SECRETS {
        assert!(!holds(&site, secret).await?, "{secret}");
    }
    Ok(())
}

async fn prune_leaves_no_stretch_that_was_removed(site: Site) -> TestResult {
    let order = Order::create(&site, doc! { "items": edited(&text(), 7, "SECRET") }).await?;
    order.set("items", text()).await?;
    let last = edited(&text(), 8, "last");
    order.set("items", &last).await?;

    order.orders.prune().keep(2).await?;
    assert_eq!(
        order.history("items").await?,
        [(2, Some(text().into())), (3, Some(last.into()))]
    );
    order.assert_sound().await?;
    order.db.close().await?;
    assert!(!holds(&site, "SECRET").await?);
    Ok(())
}
