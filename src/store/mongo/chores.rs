//! The collection `Revision.chores`, in which a chore is a document with its name as `_id`.

use async_trait::async_trait;

use super::Mongo;
use super::command::{among, changing, delete, find, in_batches, list, object, update};
use super::server::Reading;
use crate::Result;
use crate::store::{Chore, Chores};
use crate::value::{Builder, Value, View};

const CHORES: &str = "Revision.chores";

fn names(chores: &[Chore]) -> Vec<Value> {
    let names = chores.iter().map(Chore::name);
    names.map(|name| Value::from(name.as_str())).collect()
}

#[async_trait]
impl Chores for Mongo {
    async fn chores(&self) -> Result<Vec<Chore>> {
        fn chore(entry: View<'_>) -> Result<Option<Chore>> {
            let name = entry.get("_id").and_then(View::as_str);
            Ok(name.and_then(Chore::named))
        }

        let command = find(CHORES, Builder::doc());
        let found = self.direct().all(command, Reading::Newest, chore).await?;
        Ok(found.into_iter().flatten().collect())
    }

    async fn add_chores(&self, chores: &[Chore]) -> Result<()> {
        for batch in in_batches(&names(chores), |name| 2 * name.bytes.len()) {
            let statements = batch.iter().map(|name| {
                let entry = object("_id", name.clone());
                changing(entry.clone(), entry).with("upsert", true)
            });
            let command = update(CHORES, list(statements));
            self.direct().write(command).await?;
        }
        Ok(())
    }

    async fn remove_chores(&self, chores: &[Chore]) -> Result<()> {
        for batch in in_batches(&names(chores), |name| name.bytes.len()) {
            let filter = object("_id", among(batch.iter().cloned()));
            self.direct().write(delete(CHORES, [filter])).await?;
        }
        Ok(())
    }
}
