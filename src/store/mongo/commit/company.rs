//! Lets saves that are made at the same time share one command.
//!
//! A save that finds few commands under way is sent at once, so it never waits for company. The
//! others gather, and leave together when one of those commands ends.
//!
//! They share a command and nothing else. Each has its own outcome, and a shared command gets one
//! short try: if that does not end cleanly, each of its saves goes on alone.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{Semaphore, oneshot};

use super::delivery;
use super::outgoing::{Outgoing, needs_room};
use super::tries::Sending;
use crate::Error;
use crate::schema::WriteConcern;
use crate::store::mongo::Mongo;
use crate::store::{DocumentWrite, Outcome, Target};

/// With two, the server has the next command at hand while one waits for the journal.
const COMMANDS_AT_ONCE: usize = 2;
/// Those commands may be held up by a transaction, or be far away. Then others do not wait longer.
const LONGEST_WAIT: Duration = Duration::from_millis(10);
const MOST_SAVES: usize = 128;
/// A write that carries more goes alone, so that a full command stays small.
const MAX_WRITE_BYTES: usize = 16 << 10;

/// A commit of exactly one write.
type Save = Arc<Vec<DocumentWrite>>;
type Group = Vec<(Save, oneshot::Sender<Outcome>)>;
type Member<'w> = (Outgoing<'w>, oneshot::Sender<Outcome>);

/// The saves that could share a command: those to one collection under one write concern.
struct Lane {
    collection: Arc<str>,
    concern: Option<WriteConcern>,
    /// One is held for each command that is under way.
    permits: Semaphore,
    /// The group that is still open to newcomers. Its first member starts the task that sends it.
    gathering: Mutex<Option<Arc<Mutex<Group>>>>,
}

#[derive(Default)]
pub(crate) struct Lanes(Mutex<Vec<Arc<Lane>>>);

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Lanes {
    fn of(&self, target: &Target) -> Arc<Lane> {
        let mut lanes = locked(&self.0);
        for lane in lanes.iter() {
            if lane.collection == target.name && lane.concern == target.concerns.write {
                return lane.clone();
            }
        }

        // Idle lanes go, since a program may use any number of timeouts in its concerns.
        lanes.retain(|lane| Arc::strong_count(lane) > 1 || lane.collection != target.name);
        let lane = Arc::new(Lane {
            collection: target.name.clone(),
            concern: target.concerns.write,
            permits: Semaphore::new(COMMANDS_AT_ONCE),
            gathering: Mutex::default(),
        });
        lanes.push(lane.clone());
        lane
    }
}

impl Lane {
    /// Returns the group if this save is its first member.
    fn join(&self, save: Save, answer: oneshot::Sender<Outcome>) -> Option<Arc<Mutex<Group>>> {
        let mut gathering = locked(&self.gathering);
        if let Some(group) = &*gathering {
            let mut group = locked(group);
            if group.len() < MOST_SAVES {
                group.push((save, answer));
                return None;
            }
        }

        let group = Arc::new(Mutex::new(vec![(save, answer)]));
        *gathering = Some(group.clone());
        Some(group)
    }

    fn close(&self, group: &Arc<Mutex<Group>>) -> Group {
        let mut gathering = locked(&self.gathering);
        gathering.take_if(|open| Arc::ptr_eq(open, group));
        std::mem::take(&mut locked(group))
    }
}

pub(super) fn may_share(writes: &[DocumentWrite]) -> bool {
    let [write] = writes else { return false };
    let prior_bytes = write
        .prior
        .as_ref()
        .map_or(0, |prior| prior.fields.bytes.len());
    prior_bytes + write.next.fields.bytes.len() <= MAX_WRITE_BYTES && !needs_room(write)
}

pub(super) async fn commit(store: &Mongo, target: &Target, save: Save) -> Outcome {
    let lane = store.lanes.of(target);
    let (answer, answered) = oneshot::channel();

    if let Ok(_permit) = lane.permits.try_acquire() {
        let write = [Outgoing::with_pending(&save[0], false)];
        send_alone(store, target, &write, Sending::Plain, answer).await;
    } else if let Some(group) = lane.join(save, answer) {
        // In a task, since this caller may pause, and need not wait for the group's slowest member.
        tokio::spawn(send_group(
            store.clone(),
            target.clone(),
            lane.clone(),
            group,
        ));
    }
    answered
        .await
        .unwrap_or_else(|_| Outcome::Failed(Error::unknown_outcome("the program is shutting down")))
}

async fn send_group(store: Mongo, target: Target, lane: Arc<Lane>, group: Arc<Mutex<Group>>) {
    let _permit = tokio::time::timeout(LONGEST_WAIT, lane.permits.acquire()).await;
    let (saves, answers): (Vec<Save>, Vec<_>) = lane.close(&group).into_iter().unzip();

    let mut members = Vec::with_capacity(saves.len());
    for (save, answer) in saves.iter().zip(answers) {
        members.push((Outgoing::with_pending(&save[0], false), answer));
    }

    // Inserts and updates are different commands, and some statements have a command to themselves.
    let mut commands: Vec<Vec<Member<'_>>> = Vec::new();
    for member in members {
        let statement = &member.0.statement;
        let mut kin = commands.iter_mut();
        match kin.find(|command| command[0].0.statement.travels_with(statement)) {
            Some(command) => command.push(member),
            None => commands.push(vec![member]),
        }
    }

    let mut sendings = Vec::with_capacity(commands.len());
    for command in commands {
        sendings.push(send_command(&store, &target, command));
    }
    join_all(sendings).await;
}

async fn send_command(store: &Mongo, target: &Target, members: Vec<Member<'_>>) {
    let (batch, answers): (Vec<_>, Vec<_>) = members.into_iter().unzip();
    let shared = match batch.len() {
        1 => Err(Sending::Plain),
        _ => delivery::deliver_shared(store, target, &batch).await,
    };

    match shared {
        Ok(outcomes) => {
            store.hand_to_copier(target, &batch, &outcomes);
            for (answer, outcome) in answers.into_iter().zip(outcomes) {
                let _ = answer.send(outcome);
            }
        }
        Err(sending) => {
            let members = batch.chunks(1).zip(answers);
            join_all(
                members.map(|(write, answer)| send_alone(store, target, write, sending, answer)),
            )
            .await;
        }
    }
}

async fn send_alone(
    store: &Mongo,
    target: &Target,
    write: &[Outgoing<'_>],
    sending: Sending,
    answer: oneshot::Sender<Outcome>,
) {
    let mut outcomes = delivery::deliver(store, target, write, sending).await;
    store.hand_to_copier(target, write, &outcomes);
    if let Some(outcome) = outcomes.pop() {
        let _ = answer.send(outcome);
    }
}
