//! The documents that the database rows work on.

use coconut::bson::{Document, doc};
use coconut::{Collection, Database, Schemas};

use crate::Outcome;

const SCHEMAS: &str = "
Row: &row
  name: str
  email: str
  address: str
  visits: int
  joined: datetime
  accounts: {list: [int], range: all}
  tier: {dict: {name: str, active: bool, benefits: {list: [str], range: all}}}
Indexed:
  <<: *row
  name: {str: any, index: true}
";

/// About 300 bytes.
pub fn row(number: usize) -> Document {
    doc! {
        "name": format!("customer {number}"),
        "email": format!("customer{number}@example.com"),
        "address": "12 Long Street, Springfield, 01234",
        "visits": 0,
        "joined": coconut::bson::DateTime::from_millis(1_600_000_000_000 + number as i64),
        "accounts": [371_138, 324_287, 276_528],
        "tier": { "name": "Bronze", "active": true, "benefits": ["lounge", "tickets"] },
    }
}

pub async fn open(location: &str, type_name: &str) -> Outcome<(Database, Collection)> {
    let db = Database::open(location, Schemas::from_yaml(SCHEMAS)?).await?;
    let rows = db.collection(type_name)?;
    rows.apply_indexes().await?;
    Ok((db, rows))
}

pub async fn save_times(document: &mut coconut::Document, count: usize) -> Outcome {
    for _ in 0..count {
        document.set("visits", document.version() as i32)?;
        document.save().await?;
    }
    Ok(())
}
