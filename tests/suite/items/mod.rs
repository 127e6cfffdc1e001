//! The identity of the items of a list, and edits of long text.

mod following;
mod keys;
mod long_text;
mod model;
mod paths;
mod rivals;
mod unkeyed;
mod withheld;

use std::fmt::Debug;

use coconut::bson::{Bson, Document, doc};
use coconut::{Change, Collection, Database, Error, OperationId};

use crate::support::{Site, TestResult};

/// `lines` has a key. What `items` holds is up to each test.
const ORDER: &str = "
Order:
  _id: int
  items: any
  lines: {list: [{dict: {sku: str, qty: int, parts: any}}], range: all, key: sku}";

/// A database that has one order, whose id is 1.
struct Order {
    db: Database,
    orders: Collection,
}

impl Order {
    async fn create(site: &Site, fields: Document) -> TestResult<Order> {
        Order::create_under(site, ORDER, fields).await
    }

    async fn create_under(site: &Site, yaml: &str, mut fields: Document) -> TestResult<Order> {
        let order = Order::open(site, yaml).await?;
        fields.insert("_id", 1);
        order.orders.create(fields).await?;
        Ok(order)
    }

    async fn open(site: &Site, yaml: &str) -> TestResult<Order> {
        let db = site.open(yaml).await?;
        let orders = db.collection("Order")?;
        Ok(Order { db, orders })
    }

    async fn get(&self, path: &str) -> coconut::Result<Bson> {
        let order = self.orders.get(1).await?;
        Ok(order.get_path(path).cloned().unwrap_or(Bson::Undefined))
    }

    async fn set(&self, path: &str, value: impl Into<Bson>) -> coconut::Result<OperationId> {
        let mut order = self.orders.get(1).await?;
        order.set(path, value)?;
        order.save().await?;
        Ok(order.last_operation().expect("it changed something"))
    }

    async fn update(&self, update: Document) -> coconut::Result<OperationId> {
        let written = self.orders.update_one(doc! { "_id": 1 }, update).await?;
        assert_eq!(written.written, 1);
        Ok(written.operation)
    }

    /// Each version that changed `path`, oldest first, with the value. Both directions must agree.
    async fn history(&self, path: &str) -> coconut::Result<Vec<(u64, Option<Bson>)>> {
        let plain = |entry: &coconut::HistoryEntry| (entry.version(), entry.value().cloned());
        let forwards = self.orders.history(1, path).oldest_first().all().await?;
        let backwards = self.orders.history(1, path).all().await?;
        let entries: Vec<_> = forwards.iter().map(plain).collect();
        assert_eq!(
            entries,
            backwards.iter().rev().map(plain).collect::<Vec<_>>()
        );
        Ok(entries)
    }

    /// Each leaf but the id, with the version that wrote it.
    async fn blame(&self) -> coconut::Result<String> {
        let mut leaves = Vec::new();
        for leaf in self.orders.blame(1).await? {
            if leaf.path != "_id" {
                leaves.push(format!("{} {}", leaf.path, leaf.entry.version()));
            }
        }
        Ok(leaves.join(", "))
    }

    /// The changes of the newest revision, as the log tells them.
    async fn logged(&self) -> coconut::Result<Vec<String>> {
        Ok(told(self.db.log().limit(1).await?[0].changes()))
    }

    async fn assert_sound(&self) -> TestResult {
        assert_eq!(self.db.verify().await?.faults, []);
        Ok(())
    }
}

fn line(sku: &str, qty: i32) -> Document {
    doc! { "sku": sku, "qty": qty }
}

/// Each change in a few words. A move is told once.
fn told(changes: &[Change]) -> Vec<String> {
    let mut lines = Vec::new();
    for change in changes.iter().filter(|change| change.moved_to().is_none()) {
        let path = change.path();
        lines.push(
            match (change.moved_from(), change.before(), change.after()) {
                (Some(from), ..) => format!("{path} from {from}"),
                (None, Some(before), Some(after)) => format!("{path}: {before} to {after}"),
                (None, None, Some(_)) => format!("+{path}"),
                (None, Some(_), None) => format!("-{path}"),
                (None, None, None) => format!("{path} unseen"),
            },
        );
    }
    lines
}

#[track_caller]
fn assert_refused<T: Debug>(outcome: coconut::Result<T>, cause: &str) {
    assert!(
        matches!(&outcome, Err(Error::Refused(why)) if why.contains(cause)),
        "expected a refusal that says {cause:?}, got {outcome:?}"
    );
}

#[track_caller]
fn assert_misuse<T: Debug>(outcome: coconut::Result<T>, cause: &str) {
    assert!(
        matches!(&outcome, Err(Error::Usage(why)) if why.contains(cause)),
        "expected a usage error that says {cause:?}, got {outcome:?}"
    );
}
