//! The past of a long list beside that of one a tenth as long. Linear work gives a ratio of 10.

use std::hint::black_box;

use coconut::bson::{Document, doc};
use coconut::{Collection, Database, OperationId, Schemas};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::Outcome;
use crate::measure::{Table, timed};

const SCHEMAS: &str = "
Keyed: {_id: int, lines: {list: [{dict: {sku: str, qty: int}}], range: all, key: sku}}
Plain: {_id: int, lines: {list: [{dict: {sku: str, qty: int}}], range: all}}";

pub async fn run(table: &Table) -> Outcome {
    for (type_name, form) in [("Keyed", "with a key"), ("Plain", "without a key")] {
        let [blame, diff, undo] = ["blame", "diff", "undo"]
            .map(|work| format!("{work} a shuffled list of 50,000 {form}, against 5,000"));
        if ![&blame, &diff, &undo].iter().any(|name| table.wants(name)) {
            continue;
        }

        let mut long = Shuffled::new(type_name, 50_000).await?;
        let mut short = Shuffled::new(type_name, 5_000).await?;
        let ours = async || timed(long.blame()).await;
        table
            .row(&blame, 1, ours, async || timed(short.blame()).await)
            .await?;
        let ours = async || timed(long.diff()).await;
        table
            .row(&diff, 1, ours, async || timed(short.diff()).await)
            .await?;
        let ours = async || timed(long.undo()).await;
        table
            .row(&undo, 1, ours, async || timed(short.undo()).await)
            .await?;
    }
    Ok(())
}

/// A document whose second version has the lines of its first in another order.
struct Shuffled {
    db: Database,
    orders: Collection,
    last: OperationId,
}

impl Shuffled {
    async fn new(type_name: &str, length: i32) -> Outcome<Shuffled> {
        let db = Database::open(":memory:", Schemas::from_yaml(SCHEMAS)?).await?;
        let orders = db.collection(type_name)?;
        let mut lines: Vec<Document> = (0..length)
            .map(|number| doc! { "sku": format!("s{number:05}"), "qty": number % 7 })
            .collect();
        orders.create(doc! { "_id": 1, "lines": &lines }).await?;

        lines.shuffle(&mut StdRng::seed_from_u64(1));
        let shuffle = doc! { "$set": { "lines": lines } };
        let last = orders.update_one(doc! {}, shuffle).await?.operation;
        Ok(Shuffled { db, orders, last })
    }

    async fn blame(&self) -> Outcome {
        black_box(self.orders.blame(1).await?);
        Ok(())
    }

    async fn diff(&self) -> Outcome {
        black_box(self.orders.diff(1, 1, 2).await?);
        Ok(())
    }

    /// Each undo is a shuffle too, for the next to take back.
    async fn undo(&mut self) -> Outcome {
        self.last = self.db.undo(self.last).await?.operation;
        Ok(())
    }
}
