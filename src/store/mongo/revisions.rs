//! The collection `Revision`. Ours have a binary `_id`, which keeps them apart from Python Coconut's.

use std::cmp::Reverse;

use async_trait::async_trait;
use foldhash::{HashMap, HashSet};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::command::{self, among, between, bytes, changing, find, in_batches, list, object};
use super::layout::REVISIONS;
use super::merge::merged;
use super::server::{Reading, Refusal, Server, refused_place, uncancellable, write_errors};
use super::sharding::delete_surely;
use super::{Mongo, erase, fences, intents, log, prune, python};
use crate::revision::{KeyRange, RevisionKey, Token};
use crate::store::{
    Baseline, Batches, Catalog, Erasure, LogFilter, LogPosition, Order, Revisions, Target, gather,
    rival_revision, token_of,
};
use crate::value::{Builder, Value, View};
use crate::{Error, Result};

/// How many times as many revisions to ask for, after erased ones have used up a limit.
const LIMIT_GROWTH: u64 = 32;
/// The server plans each branch of an `$or`.
const RANGES_IN_A_REQUEST: usize = 500;

#[async_trait]
impl Revisions for Mongo {
    async fn revisions(
        &self,
        keys: KeyRange,
        order: Order,
        limit: Option<u64>,
    ) -> Result<Batches<Value>> {
        let uncopied = intents::uncopied(&self.server, &keys).await?;
        let Some(limit) = limit else {
            let stored = unfenced(&self.server, &keys, order, None).await?;
            return Ok(fences::applied_to(
                &self.server,
                with_uncopied(stored, uncopied, order),
            ));
        };
        let first = read_first(&self.server, &keys, order, limit, uncopied).await?;
        Ok(stream::iter([Ok(first)]).boxed())
    }

    async fn revisions_by_key(&self, keys: Vec<RevisionKey>) -> Result<Batches<Value>> {
        let mut uncopied = Vec::new();
        let mut creations = keys.iter().filter(|key| key.version() == 1);
        if let Some(&first) = creations.next() {
            let last = creations.next_back().map_or(first, |key| *key);
            uncopied = intents::uncopied(&self.server, &(first..=last)).await?;
            uncopied.retain(|revision| {
                key_of(revision).is_some_and(|key| keys.binary_search(&key).is_ok())
            });
        }

        let filter = object("_id", among(keys.iter().map(|key| bytes(&key.0))));
        let command = find(REVISIONS, filter).with("sort", object("_id", 1));
        let stored = self
            .server
            .cursor(command, Reading::Newest, |record| Ok(record.to_value()));
        let all = with_uncopied(stored.await?, uncopied, Order::OldestFirst);
        Ok(fences::applied_to(&self.server, all))
    }

    async fn revision_keys(&self, ranges: Vec<KeyRange>) -> Result<Batches<RevisionKey>> {
        let mut commands = Vec::new();
        for batch in ranges.chunks(RANGES_IN_A_REQUEST) {
            let each = batch.iter().map(|keys| object("_id", key_range(keys)));
            // The index alone answers it.
            let command = find(REVISIONS, object("$or", list(each)))
                .with("projection", object("_id", 1))
                .with("sort", object("_id", 1));
            commands.push(command);
        }

        let server = self.server.clone();
        let cursors = stream::iter(commands).then(move |command| {
            let server = server.clone();
            let key = |entry: View<'_>| Ok(RevisionKey::of(entry));
            async move { server.cursor(command, Reading::Newest, key).await }
        });
        let keys = cursors.try_flatten();
        Ok(keys
            .map_ok(|batch| batch.into_iter().flatten().collect())
            .boxed())
    }

    async fn tokens_at(&self, positions: Vec<LogPosition>) -> Result<Vec<Token>> {
        let mut tokens = Vec::new();
        for batch in positions.chunks(RANGES_IN_A_REQUEST) {
            let each = batch.iter().map(|position| {
                let date = Builder::doc().with("date", Value::date(position.date));
                date.with("token", position.token)
            });
            let command =
                find(REVISIONS, object("$or", list(each))).with("projection", object("token", 1));
            let found = self
                .server
                .all(command, Reading::Newest, |entry| Ok(token_of(entry)));
            tokens.extend(found.await?);
        }
        Ok(tokens)
    }

    async fn log(&self, filter: LogFilter) -> Result<Batches<Value>> {
        log::read(&self.server, &self.collections().await?, &filter).await
    }

    async fn python_revisions(&self, target: &Target, id: View<'_>) -> Result<Vec<Value>> {
        let server = self.direct();
        self.ensure_python_index(&server).await?;
        python::records(&server, &target.name, id).await
    }

    async fn graft_revisions(&self, records: Vec<Value>) -> Result<()> {
        let records: Vec<_> = records.iter().map(Value::view).collect();
        insert(&self.direct(), &records).await
    }

    async fn remove_revisions(&self, keys: Vec<RevisionKey>) -> Result<()> {
        for batch in in_batches(&keys, |key| key.0.len()) {
            let filter = object("_id", among(batch.iter().map(|key| bytes(&key.0))));
            delete_surely(&self.direct(), REVISIONS, &[filter]).await?;
        }
        Ok(())
    }

    async fn erase(&self, target: &Target, erasure: Erasure) -> Result<()> {
        let store = self.clone();
        let collection = target.name.clone();
        uncancellable(async move { erase::run(&store, &collection, erasure).await }).await
    }

    async fn prune(&self, target: &Target, baselines: Vec<Baseline>) -> Result<()> {
        let store = self.clone();
        let collection = target.name.clone();
        uncancellable(async move { prune::run(&store, &collection, &baselines).await }).await
    }
}

fn key_of(revision: &Value) -> Option<RevisionKey> {
    RevisionKey::of(revision.view())
}

/// `uncopied` is in key order.
fn with_uncopied(copied: Batches<Value>, mut uncopied: Vec<Value>, order: Order) -> Batches<Value> {
    match order {
        Order::OldestFirst => merged(copied, uncopied, key_of),
        Order::NewestFirst => {
            uncopied.reverse();
            merged(copied, uncopied, |revision| Reverse(key_of(revision)))
        }
    }
}

/// The condition that an `_id` lies in `keys`.
pub(super) fn key_range(keys: &KeyRange) -> Value {
    between(bytes(&keys.start().0), bytes(&keys.end().0))
}

/// The same revision again is no fault; another under its key is.
pub(super) async fn insert(server: &Server, records: &[View<'_>]) -> Result<()> {
    match insert_up_to_rivals(server, records).await?.first() {
        Some(record) => Err(rival_revision(*record)),
        None => Ok(()),
    }
}

/// Each document's revisions must come oldest first. Returns those that were left out: one whose key
/// another revision holds, and the document's later ones, so that two histories never mix.
pub(super) async fn insert_up_to_rivals<'a>(
    server: &Server,
    records: &[View<'a>],
) -> Result<Vec<View<'a>>> {
    let mut forks = Forks::default();
    if server.is_router {
        let (lone, in_lines) = part_lone(records);
        insert_in(Sequence::Any, server, &lone, &mut forks).await?;
        // In a transaction, a refusal has ended it.
        if forks.refused.is_empty() || !server.is_in_transaction().await {
            insert_in(Sequence::Given, server, &in_lines, &mut forks).await?;
        }
    } else {
        insert_in(Sequence::Given, server, records, &mut forks).await?;
    }
    Ok(forks.refused)
}

/// The revisions that are their documents' only ones here, and so need no order; and the others.
fn part_lone<'a>(records: &[View<'a>]) -> (Vec<View<'a>>, Vec<View<'a>>) {
    let lineage_of = |record| RevisionKey::of(record).map(|key| key.lineage());
    let mut counts = HashMap::default();
    for &record in records {
        *counts.entry(lineage_of(record)).or_insert(0) += 1;
    }
    records
        .iter()
        .partition(|&&record| counts[&lineage_of(record)] == 1)
}

#[derive(Clone, Copy, PartialEq)]
enum Sequence {
    Given,
    Any,
}

async fn insert_in<'a>(
    sequence: Sequence,
    server: &Server,
    records: &[View<'a>],
    forks: &mut Forks<'a>,
) -> Result<()> {
    for batch in in_batches(records, |record| record.bytes.len()) {
        let mut left = forks.sift(batch, &HashMap::default());

        // Nearly always one round. If a key is taken, we ask who holds the keys from there on, and
        // go on with those that are free.
        while !left.is_empty() {
            let documents = Value::list(left.iter().copied());
            let mut command = command::insert(REVISIONS, documents);
            if sequence == Sequence::Any {
                command = command::unordered(command);
            }
            let reply = server.write(command).await?;
            let errors = write_errors(&reply);
            let Some(error) = errors.min_by_key(|error| refused_place(error, left.len())) else {
                break;
            };
            ensure_clash_on_key(error)?;

            let rest = &left[refused_place(error, left.len())..];
            // The failed insert has ended the transaction, and its versions are new.
            if server.is_in_transaction().await {
                forks.refused.extend(rest);
                return Ok(());
            }
            // Only a durable copy counts, since the original will be trimmed on the strength of it.
            let keys: Vec<_> = rest.iter().copied().filter_map(RevisionKey::of).collect();
            let holders = tokens_of(server, &keys, Reading::Durable).await?;
            left = forks.sift(rest, &holders);
        }
    }
    Ok(())
}

fn ensure_clash_on_key(error: &bson::Document) -> Result<()> {
    let index = error.get_document("keyPattern");
    if index.is_ok_and(|keys| keys.contains_key("_id")) {
        return Ok(());
    }
    let cause = Refusal::from_reply(error).message;
    Err(Error::store(format!(
        "an index that is not ours refuses a revision: {cause}"
    )))
}

/// The documents whose revisions have met a rival, and the revisions that are left out for it.
#[derive(Default)]
struct Forks<'a> {
    lineages: HashSet<crate::revision::Lineage>,
    refused: Vec<View<'a>>,
}

impl<'a> Forks<'a> {
    /// Those of `records` that are still to be inserted, given the tokens that hold some of the keys.
    fn sift(
        &mut self,
        records: &[View<'a>],
        holders: &HashMap<RevisionKey, Token>,
    ) -> Vec<View<'a>> {
        let mut left = Vec::with_capacity(records.len());
        for &record in records {
            let Some(key) = RevisionKey::of(record) else {
                left.push(record);
                continue;
            };

            let holder = holders.get(&key);
            if holder.is_some_and(|&token| token != token_of(record)) {
                self.lineages.insert(key.lineage());
            }
            if self.lineages.contains(&key.lineage()) {
                self.refused.push(record);
            } else if holder.is_none() {
                left.push(record);
            }
        }
        left
    }
}

/// For a transaction, where a copier may have been first and a failed insert would abort it all.
pub(super) async fn insert_unless_there(server: &Server, records: &[View<'_>]) -> Result<()> {
    for batch in in_batches(records, |record| record.bytes.len() + 128) {
        let statements = batch.iter().map(|record| {
            // A rival has the key but not the token, so it is not matched and the insert fails.
            let identity = Builder::doc()
                .with_some("_id", record.get("_id"))
                .with_some("token", record.get("token"));
            let change = Builder::doc().with_view("$setOnInsert", *record);
            changing(identity, change).with("upsert", true)
        });
        let command = command::update(REVISIONS, list(statements));

        let reply = server.write(command).await?;
        if let Some(error) = write_errors(&reply).next() {
            return Err(rival_revision(batch[refused_place(error, batch.len())]));
        }
    }
    Ok(())
}

/// The token of each of these revisions that is there.
pub(super) async fn tokens_of(
    server: &Server,
    keys: &[RevisionKey],
    reading: Reading,
) -> Result<HashMap<RevisionKey, Token>> {
    fn key_and_token(copy: View<'_>) -> Result<Option<(RevisionKey, Token)>> {
        Ok(RevisionKey::of(copy).map(|key| (key, token_of(copy))))
    }

    if keys.is_empty() {
        return Ok(HashMap::default());
    }
    let filter = object("_id", among(keys.iter().map(|key| bytes(&key.0))));
    let command = find(REVISIONS, filter).with("projection", object("token", 1));
    let found = server.all(command, reading, key_and_token).await?;
    Ok(found.into_iter().flatten().collect())
}

/// As they are stored, whatever a fence says.
pub(super) async fn unfenced(
    server: &Server,
    keys: &KeyRange,
    order: Order,
    limit: Option<u64>,
) -> Result<Batches<Value>> {
    let direction = match order {
        Order::OldestFirst => 1,
        Order::NewestFirst => -1,
    };
    let mut command =
        find(REVISIONS, object("_id", key_range(keys))).with("sort", object("_id", direction));
    if let Some(limit) = limit {
        command = command.with("limit", limit as i64);
    }
    // A revision is checked when it is decoded.
    server
        .cursor(command, Reading::Newest, |record| Ok(record.to_value()))
        .await
}

/// The first `limit` revisions that no fence has erased.
async fn read_first(
    server: &Server,
    keys: &KeyRange,
    order: Order,
    limit: u64,
    uncopied: Vec<Value>,
) -> Result<Vec<Value>> {
    // A late copier may have left erased revisions, which must not use up the limit.
    let mut asked = limit;
    loop {
        let found = gather(unfenced(server, keys, order, Some(asked)).await?).await?;
        let is_all = (found.len() as u64) < asked;

        // Past the last that was read, there may be copied revisions before the next uncopied one.
        let known = if is_all { usize::MAX } else { found.len() };
        let copied = stream::iter([Ok(found)]).boxed();
        let mut found = gather(with_uncopied(copied, uncopied.clone(), order)).await?;
        found.truncate(known);

        let mut kept = fences::apply(server, found).await?;
        if is_all || kept.len() as u64 >= limit {
            kept.truncate(limit as usize);
            return Ok(kept);
        }
        asked = asked.saturating_mul(LIMIT_GROWTH);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revision::Lineage;

    const ANN: Lineage = Lineage([1; 32]);
    const BOB: Lineage = Lineage([2; 32]);
    const OURS: Token = Token::from_bytes([1; 12]);
    const RIVALS: Token = Token::from_bytes([2; 12]);

    #[test]
    fn a_rival_stops_its_own_documents_later_revisions_and_no_others() {
        let keys = [ANN.at(1), ANN.at(2), BOB.at(1), ANN.at(3)];
        let records = keys.map(|key| {
            let record = Builder::doc().with("_id", bytes(&key.0));
            record.with("token", OURS).finish()
        });
        let records = records.each_ref().map(Value::view);
        let holders = HashMap::from_iter([(ANN.at(1), OURS), (ANN.at(2), RIVALS)]);

        let mut forks = Forks::default();
        assert_eq!(forks.sift(&records, &holders), [records[2]]);
        assert_eq!(forks.refused, [records[1], records[3]]);
    }
}
