//! Random queries, asked of our stores through the public API and of a server through the bare driver.
//!
//! `COCONUT_DIFFERENTIAL_CASES` sets how many, and `COCONUT_DIFFERENTIAL_SEED` the first round's seed.
//! `COCONUT_DIFFERENTIAL_FOCUS` keeps the cases of the grammar to its lines with some text, such as `$dateAdd`.

mod computed;
mod generate;
mod grammar;
mod oracle;
mod round;
mod tally;

use coconut::{Database, Schemas};

use self::computed::Trial;
use self::generate::Generator;
use self::grammar::Grammar;
use self::oracle::Oracle;
use self::round::{Data, Round};
use self::tally::Tally;
use crate::support::{Site, StoreKind, TestResult, run};

#[test]
#[ignore = "needs a MongoDB server"]
fn the_embedded_store_answers_as_a_server_does() {
    run(StoreKind::Embedded, |site| compare(site, 2_000));
}

#[test]
#[ignore = "needs a MongoDB server"]
fn the_mongodb_store_answers_as_a_server_does() {
    run(StoreKind::Standalone, |site| compare(site, 1_000));
}

#[test]
#[ignore = "needs a MongoDB server"]
fn the_embedded_store_computes_as_a_server_does() {
    run(StoreKind::Embedded, |site| compare_computed(site, 4_000));
}

#[test]
#[ignore = "needs a MongoDB server"]
fn the_mongodb_store_computes_as_a_server_does() {
    run(StoreKind::Standalone, |site| compare_computed(site, 600));
}

async fn compare_computed(site: Site, quick_cut: u64) -> TestResult {
    let cases = setting("COCONUT_DIFFERENTIAL_CASES", quick_cut);
    let server = Site::new(StoreKind::Standalone);
    let oracle = Oracle::new(server.driver().await).await?;
    let grammar = Grammar::read(oracle.version());
    let focus = std::env::var("COCONUT_DIFFERENTIAL_FOCUS").unwrap_or_default();
    let mut trial = Trial::new(&grammar, &oracle, &focus);

    let mut seed = setting("COCONUT_DIFFERENTIAL_SEED", 0);
    while trial.tally.cases() < cases {
        // A join takes an index in every second round, and a table in the others.
        let schemas = if seed % 2 == 1 {
            computed::INDEXED_SCHEMAS
        } else {
            computed::SCHEMAS
        };
        let db = match site.kind {
            StoreKind::Embedded => Database::open(":memory:", Schemas::from_yaml(schemas)?).await?,
            _ => site.open(computed::SCHEMAS).await?,
        };
        trial.play(&db, seed).await?;
        db.close().await?;
        seed += 1;
    }

    let rare = trial.rarely_answered();
    println!("{}\n{trial}", trial.tally);
    assert_eq!(trial.tally.differences(), 0);
    assert_eq!(rare, [""; 0], "too few real answers");
    assert!(trial.tally.answers() * 4 >= cases * 3, "too many refusals");
    Ok(())
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

async fn compare(site: Site, quick_cut: u64) -> TestResult {
    let cases = setting("COCONUT_DIFFERENTIAL_CASES", quick_cut);
    let server = Site::new(StoreKind::Standalone);
    let oracle = Oracle::new(server.driver().await).await?;
    let mut tally = Tally::default();
    let mut seed = setting("COCONUT_DIFFERENTIAL_SEED", 0);
    while tally.cases() < cases {
        let mut generator = Generator::new(seed);
        let data = Data::new(&mut generator, seed);
        // The server's collections are used again, so there earlier rounds leave tombstones.
        let db = match site.kind {
            StoreKind::Embedded if seed % 2 == 1 => {
                Database::open(":memory:", data.indexed_schemas(&mut generator).await?).await?
            }
            StoreKind::Embedded => {
                Database::open(":memory:", Schemas::from_yaml(round::UNINDEXED)?).await?
            }
            _ => site.open(round::UNINDEXED).await?,
        };
        tally.seed = seed;
        Round {
            generator,
            db: &db,
            oracle: &oracle,
            tally: &mut tally,
        }
        .play(&data)
        .await?;
        db.close().await?;
        seed += 1;
        if seed.is_multiple_of(25) {
            println!(
                "{} cases, {} differences",
                tally.cases(),
                tally.differences()
            );
        }
    }
    println!("{tally}");
    assert_eq!(tally.differences(), 0);
    assert_eq!(tally.rarely_answered(), [""; 0], "too few real answers");
    Ok(())
}
