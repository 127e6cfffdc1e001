//! Random queries, asked of our stores through the public API and of a server through the bare driver.
//!
//! `COCONUT_DIFFERENTIAL_CASES` sets how many, and `COCONUT_DIFFERENTIAL_SEED` the first round's seed.

mod generate;
mod oracle;
mod round;
mod tally;

use coconut::{Database, Schemas};

use self::generate::Generator;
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
