//! Fields of a list's items that a serde type lacks.

use coconut::bson::{self, doc};
use coconut::{Collection, Document, Error};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::message_of;
use crate::support::{Site, TestResult};

on_every_store!(
    a_change_with_two_explanations_is_refused,
    no_hidden_field_ever_moves_to_another_item
);

const SCHEMAS: &str = "
Ticket:
  comments: {list: [{dict: {n: int, text: str, done: bool, by: int}}], range: all}
Keyed:
  comments: {list: [{dict: {n: int, text: str, done: bool, by: int}}], range: all, key: n}
";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Comment {
    #[serde(skip_serializing_if = "Option::is_none")]
    n: Option<i32>,
    text: String,
    done: bool,
}

#[derive(Debug, Serialize, Deserialize)]
struct Ticket {
    comments: Vec<Comment>,
}

fn comment(text: &str) -> Comment {
    Comment {
        n: None,
        text: text.into(),
        done: false,
    }
}

fn authors(ticket: &Document) -> coconut::Result<Vec<Option<i32>>> {
    let comments: Vec<bson::Document> = ticket.get("comments")?;
    Ok(comments
        .iter()
        .map(|comment| comment.get_i32("by").ok())
        .collect())
}

async fn a_change_with_two_explanations_is_refused(site: Site) -> TestResult {
    let tickets = site.open(SCHEMAS).await?.collection("Ticket")?;
    let stored = |text: &str, by: i32| doc! { "text": text, "done": false, "by": by };
    let comments = [stored("+1", 1), stored("+1", 2), stored("no", 3)];
    let mut ticket = tickets
        .create(doc! { "comments": comments.to_vec() })
        .await?;

    let twin = message_of(ticket.edit(|ticket: &mut Ticket| ticket.comments.remove(0)));
    assert!(
        twin.contains("`comments`") && twin.contains("`by`"),
        "{twin}"
    );
    let swapped = ticket.edit(|ticket: &mut Ticket| {
        ticket.comments.pop();
        ticket.comments.push(comment("new"));
    });
    assert!(matches!(swapped, Err(Error::Refused(_))));
    assert!(ticket.pending_changes()?.is_empty());

    // Each can be said in a way that leaves no doubt.
    ticket.edit(|ticket: &mut Ticket| ticket.comments.push(comment("+1")))?;
    ticket.remove("comments", 0)?;
    let mut second = ticket.at_mut("comments.1")?;
    second.edit(|comment: &mut Comment| comment.text = "yes".into())?;
    assert_eq!(authors(&ticket)?, [Some(2), Some(3), None]);
    Ok(())
}

/// A comment as the program has it, and the author that it truly has.
type Known = (Comment, Option<i32>);

/// Texts that are written here are new, since nothing can tell an item from an equal one that took
/// its place.
fn change_at_random(random: &mut StdRng, known: &mut Vec<Known>, serial: i32, is_keyed: bool) {
    let place = random.random_range(0..=known.len());
    let text = format!("t{serial}");
    match random.random_range(0..5) {
        0 if place < known.len() => drop(known.remove(place)),
        1 if place < known.len() => known[place].0.text = text,
        2 => known.shuffle(random),
        _ => {
            let n = is_keyed.then_some(serial);
            known.insert(
                place,
                (
                    Comment {
                        n,
                        ..comment(&text)
                    },
                    None,
                ),
            );
        }
    }
}

/// Whether it was stored.
async fn try_a_change(tickets: &Collection, seed: u64, is_keyed: bool) -> TestResult<bool> {
    let random = &mut StdRng::seed_from_u64(seed);
    let has_twins = random.random_bool(0.4);
    let mut known = Vec::new();
    let mut stored = Vec::new();
    for by in 0..random.random_range(1..5) {
        let text = if has_twins {
            random.random_range(0..2)
        } else {
            by
        };
        let n = is_keyed.then_some(by);
        let shown = Comment {
            n,
            ..comment(&text.to_string())
        };
        let mut whole = bson::serialize_to_document(&shown)?;
        whole.insert("by", by);
        stored.push(whole);
        known.push((shown, Some(by)));
    }
    let mut ticket = tickets.create(doc! { "comments": stored }).await?;

    let before = known.clone();
    for serial in 0..random.random_range(1..4) {
        change_at_random(random, &mut known, 10 + serial, is_keyed);
    }
    let order: Vec<_> = known.iter().filter_map(|(_, by)| *by).collect();
    if has_twins && !is_keyed && !order.is_sorted() {
        // Two equal items that changed places leave no trace in the struct.
        known.sort_by_key(|(_, by)| *by);
    }

    if !is_keyed && known.len() == before.len() {
        // To put another value in the place of one item is to edit that item.
        let mut changed = (0..known.len()).filter(|&place| known[place] != before[place]);
        if let (Some(place), None) = (changed.next(), changed.next())
            && place + 1 < known.len()
        {
            known[place].1 = before[place].1;
        }
    }

    let (comments, expected): (Vec<_>, Vec<_>) = known.into_iter().unzip();
    let outcome = if seed.is_multiple_of(2) {
        match ticket.edit(|ticket: &mut Ticket| ticket.comments = comments.clone()) {
            Ok(()) => ticket.save().await,
            refused => refused,
        }
    } else {
        let mut typed = ticket.clone().typed::<Ticket>()?;
        typed.comments = comments.clone();
        typed.save().await
    };

    ticket.reload().await?;
    if let Err(refusal) = outcome {
        assert!(
            matches!(refusal, Error::Refused(_)),
            "seed {seed}: {refusal}"
        );
        assert_eq!(ticket.version(), 1, "seed {seed}");
        return Ok(false);
    }
    assert_eq!(ticket.get::<Ticket>("")?.comments, comments, "seed {seed}");
    assert_eq!(authors(&ticket)?, expected, "seed {seed}, from {before:?}");
    Ok(true)
}

async fn no_hidden_field_ever_moves_to_another_item(site: Site) -> TestResult {
    const SEEDS: u64 = 150;
    let db = site.open(SCHEMAS).await?;
    let mut stored_without_keys = 0;
    for seed in 0..SEEDS {
        stored_without_keys +=
            u64::from(try_a_change(&db.collection("Ticket")?, seed, false).await?);
        if seed % 3 == 0 {
            assert!(
                try_a_change(&db.collection("Keyed")?, seed, true).await?,
                "seed {seed}"
            );
        }
    }
    // Refusing everything would pass the rest.
    assert!(
        (SEEDS / 2..SEEDS).contains(&stored_without_keys),
        "{stored_without_keys}"
    );
    Ok(())
}
