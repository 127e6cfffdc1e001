//! Makes collections ready for writes, the user's and our own.

use async_trait::async_trait;
use futures_util::future::join;

use super::Mongo;
use super::command::{find, object, upsert};
use super::files::{CHUNKS, FILES};
use super::indexes::{
    self, IndexWork, QUEUE_INDEX, create, definition, existing, existing_in, name_of,
};
use super::layout::{COLLECTIONS, FENCES, QUEUED, REVISIONS};
use super::prepared::uuid_of;
use super::server::{Reading, Server, codes};
use super::shape::Shape;
use super::sharding::{self, ShardKey};
use crate::schema::IndexSpec;
use crate::store::{Catalog, IndexState, IndexStatus, Target, UnbuiltIndex, UniqueIndex};
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

#[async_trait]
impl Catalog for Mongo {
    async fn ensure_writable(&self, target: &Target, declared: &[IndexSpec]) -> Result<()> {
        self.admit(&target.name, declared).await?;
        Ok(())
    }

    async fn prepare(&self, target: &Target, declared: &[IndexSpec]) -> Result<Vec<UnbuiltIndex>> {
        let server = self.direct();
        let collection = &*target.name;
        let shape = self.admit(collection, declared).await?;
        self.ensure_revision_indexes(&server).await?;

        let listing = existing_in(&server, collection, shape);
        let (uuid, present) = join(uuid_of(&server, collection), listing).await;
        let present = present?;
        ensure_queue_index(&server, collection, &present).await?;

        // Listed before its first write, so that recovery knows where to look.
        let entry = object("_id", collection);
        let listing = upsert(COLLECTIONS, entry.clone(), entry);
        server.write(listing).await?;

        let work = IndexWork::new(&server, collection, &present, declared);
        let unbuilt = work.build_missing().await?;

        let uuid = match uuid {
            Some(uuid) => Some(uuid),
            None => uuid_of(&server, collection).await,
        };
        self.prepared.note(&target.name, uuid, declared);
        Ok(unbuilt)
    }

    async fn indexes(&self, target: &Target, declared: &[IndexSpec]) -> Result<Vec<IndexStatus>> {
        let present = existing(&self.direct(), &target.name).await?;
        let mut statuses = indexes::statuses(&present, declared);

        // Like the `_id` index, the shard key's is not ours to list or to drop.
        let shard_key = ShardKey::of(&self.direct(), &target.name).await?;
        let needed = shard_key.served_by(&present);
        statuses.retain(|index| {
            index.state != IndexState::Undeclared || !needed.contains(&&*index.name)
        });
        Ok(statuses)
    }

    async fn undeclared_unique_indexes(
        &self,
        target: &Target,
        declared: &[IndexSpec],
    ) -> Result<Vec<UniqueIndex>> {
        let present = existing(&self.direct(), &target.name).await?;
        Ok(indexes::undeclared_unique(&present, declared))
    }

    async fn remove_index(
        &self,
        target: &Target,
        index: &IndexStatus,
        declared: &[IndexSpec],
    ) -> Result<()> {
        let server = self.direct();
        let present = existing(&server, &target.name).await?;
        let work = IndexWork::new(&server, &target.name, &present, declared);
        match index.state {
            IndexState::Obstructing => work.replace(&index.name).await,
            _ => work.drop_undeclared(&index.name).await,
        }
    }

    async fn collections(&self) -> Result<Vec<String>> {
        fn name(entry: View<'_>) -> Result<String> {
            let name = entry.get("_id").and_then(View::as_str);
            Ok(name.unwrap_or_default().to_owned())
        }

        let command = find(COLLECTIONS, Builder::doc());
        self.direct().all(command, Reading::Newest, name).await
    }
}

async fn ensure_queue_index(server: &Server, collection: &str, present: &[Value]) -> Result<()> {
    let mut names = present.iter().map(|index| name_of(index.view()));
    if names.any(|name| name == QUEUE_INDEX) {
        return Ok(());
    }

    let queued = definition(QUEUE_INDEX, object(QUEUED, 1))
        .with("partialFilterExpression", object(QUEUED, true));
    match server
        .write_repeatably(create(server, collection, [queued]))
        .await
    {
        Ok(_) => Ok(()),
        // It has all the indexes that it may have, for one.
        Err(refusal) if refusal.code == Some(codes::CANNOT_CREATE_INDEX) => {
            Err(Error::Unsupported(format!(
                "the collection {collection} cannot be given the index `{QUEUE_INDEX}`, so it can be read but not written: {}",
                refusal.message
            )))
        }
        Err(refusal) => Err(server.explain(refusal)),
    }
}

impl Mongo {
    /// After another program has dropped the collection, and perhaps the whole database with it.
    pub(super) async fn prepare_again(&self, target: &Target) -> Result<()> {
        let server = self.direct();
        index_revisions(&server).await?;
        if self.own_indexes.files.initialized() {
            index_files(&server).await?;
        }
        let declared = self.prepared.indexes(&target.name);
        let old_uuid = self.prepared.uuid(&target.name);
        let Some(unbuilt) = self.prepare(target, &declared).await?.pop() else {
            return Ok(());
        };

        // The runtime believes that the index is there, so each write must go on meeting this.
        self.prepared.note(&target.name, old_uuid, &[]);
        Err(Error::Refused(format!(
            "another program has replaced the collection {}, and the index `{}` cannot be built on what it now holds; `indexes --apply` says what is in the way",
            target.name,
            unbuilt.spec.name()
        )))
    }

    /// Refuses a collection that we cannot write. It only reads.
    async fn admit(&self, collection: &str, declared: &[IndexSpec]) -> Result<Shape> {
        let server = self.direct();
        let shape = Shape::of(&server, collection).await?;
        self.capped.note(collection, shape);
        shape.ensure_writable(collection)?;
        self.sharded.admit(&server, collection, declared).await?;
        Ok(shape)
    }

    async fn ensure_revision_indexes(&self, server: &Server) -> Result<()> {
        let once = &self.own_indexes.revisions;
        once.get_or_try_init(|| index_revisions(server)).await?;
        Ok(())
    }

    pub(super) async fn ensure_python_index(&self, server: &Server) -> Result<()> {
        let once = &self.own_indexes.python;
        once.get_or_try_init(|| index_python(server)).await?;
        Ok(())
    }

    pub(super) async fn ensure_file_indexes(&self, server: &Server) -> Result<()> {
        let once = &self.own_indexes.files;
        once.get_or_try_init(|| index_files(server)).await?;
        Ok(())
    }
}

fn sparse(name: &str, key: &str) -> Builder {
    definition(name, object(key, 1)).with("sparse", true)
}

async fn index_revisions(server: &Server) -> Result<()> {
    sharding::check_history(server).await?;

    for collection in [REVISIONS, FENCES, COLLECTIONS] {
        let shape = Shape::of(server, collection).await?;
        shape.ensure_fit_for_history(collection)?;
    }

    let log_order = Builder::doc().with("date", 1).with("token", 1);
    let of_log = [
        definition("coconut_date", log_order),
        definition("coconut_operation", object("operation", 1)),
    ];
    server.write(create(server, REVISIONS, of_log)).await?;

    let open_fences = sparse("coconut_open", "open");
    server.write(create(server, FENCES, [open_fences])).await?;
    Ok(())
}

/// Python Coconut's records are looked up by `item`, which it may not have indexed.
async fn index_python(server: &Server) -> Result<()> {
    let present = existing(server, REVISIONS).await?;
    let is_indexed = present
        .iter()
        .filter_map(|index| index.view().get("key"))
        .any(|keys| keys.get("item").is_some());
    if !is_indexed {
        let by_item = sparse("coconut_python", "item");
        server.write(create(server, REVISIONS, [by_item])).await?;
    }
    Ok(())
}

/// The indexes that GridFS specifies.
async fn index_files(server: &Server) -> Result<()> {
    sharding::check_files(server).await?;

    let by_file = Builder::doc().with("files_id", 1).with("n", 1);
    let by_file = definition("files_id_1_n_1", by_file).with("unique", true);
    let by_name = Builder::doc().with("filename", 1).with("uploadDate", 1);
    let by_name = definition("filename_1_uploadDate_1", by_name);

    for (collection, index) in [(CHUNKS, by_file), (FILES, by_name)] {
        let command = create(server, collection, [index]);
        if let Err(refusal) = server.write_repeatably(command).await {
            // Another driver's index on the same keys has another name or other options, and serves as well.
            let has_equivalent = matches!(
                refusal.code,
                Some(codes::INDEX_OPTIONS_CONFLICT | codes::INDEX_KEY_SPECS_CONFLICT)
            );
            if !has_equivalent {
                return Err(server.explain(refusal));
            }
        }
    }
    Ok(())
}
