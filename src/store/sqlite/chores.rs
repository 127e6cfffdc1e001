//! The table of chores. The [scrub](super::scrub) keeps its own notes there too.

use async_trait::async_trait;

use super::Sqlite;
use crate::Result;
use crate::store::{Chore, Chores};

impl Sqlite {
    /// Runs `statement` with the name of each.
    async fn for_each_chore(&self, statement: &'static str, chores: &[Chore]) -> Result<()> {
        if chores.is_empty() {
            return Ok(());
        }
        let names: Vec<String> = chores.iter().map(Chore::name).collect();
        self.worker
            .write(move |connection| {
                let mut statement = connection.prepare(statement)?;
                for name in names {
                    statement.execute([name])?;
                }
                Ok(())
            })
            .await
    }
}

#[async_trait]
impl Chores for Sqlite {
    async fn chores(&self) -> Result<Vec<Chore>> {
        self.worker
            .read(|connection| {
                let mut statement = connection.prepare("SELECT name FROM chores")?;
                let mut chores = Vec::new();
                for name in statement.query_map([], |row| row.get::<_, String>(0))? {
                    chores.extend(Chore::named(&name?));
                }
                Ok(chores)
            })
            .await
    }

    async fn add_chores(&self, chores: &[Chore]) -> Result<()> {
        self.for_each_chore("INSERT OR IGNORE INTO chores (name) VALUES (?)", chores)
            .await
    }

    async fn remove_chores(&self, chores: &[Chore]) -> Result<()> {
        self.for_each_chore("DELETE FROM chores WHERE name = ?", chores)
            .await
    }
}
