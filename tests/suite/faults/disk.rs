//! The embedded file on a disk that is full, read-only or damaged, or that another process has locked.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use coconut::{Database, Error};
use rand::RngExt;
use rand::rngs::StdRng;

use super::audit::{audit, problems};
use super::writer::{Job, Work, Writer, schemas};
use super::{Tally, effort, random};
use crate::support::{Site, StoreKind, TestResult, run};

/// `scripts/faults.sh` mounts a file system of a few megabytes for this.
#[test]
#[ignore = "needs COCONUT_TEST_SMALL_DISK"]
fn on_a_small_disk_a_write_that_does_not_fit_is_refused() {
    run(StoreKind::Embedded, async |site: Site| {
        let (mut random, mut tally) = (random(), Tally::default());
        for work in Work::all_on(site.kind)
            .into_iter()
            .cycle()
            .take(effort(7, 70))
        {
            let folder = tempfile::tempdir_in(std::env::var("COCONUT_TEST_SMALL_DISK")?)?;
            let (location, ballast) = (
                folder.path().join("a.db").display().to_string(),
                folder.path().join("ballast"),
            );
            let mut writer =
                Writer::open(&location, &Writer::begin_at(&location, &site).await?).await?;
            let mut file = fs::File::create(&ballast)?;
            assert!(
                (0..4096).any(|_| file.write_all(&[1; 16 << 10]).is_err()),
                "the disk is over 64 MiB"
            );
            file.set_len(file.metadata()?.len() - random.random_range(0..400_000))?;
            let refusal = loop {
                if let Err(error) = writer.run(work).await {
                    break error;
                }
            };
            assert!(
                refusal.to_string().contains("the disk is full"),
                "{work:?}: {refusal}"
            );
            assert_eq!(problems(&writer.db, &writer.journal).await?, [""; 0]);
            file.set_len(0)?;
            writer.run(work).await?;
            writer.db.close().await?;
            tally.faults += 1;
            tally.add(audit(&location, &writer.journal).await?);
        }
        println!("{tally}");
        Ok(())
    });
}

#[test]
fn a_file_that_may_not_grow_refuses_writes() {
    run(StoreKind::Embedded, async |site: Site| {
        Job::run_if_given().await;
        let (mut random, mut tally) = (random(), Tally::default());
        for work in Work::all_on(site.kind)
            .into_iter()
            .cycle()
            .take(effort(7, 70))
        {
            let site = Site::new(site.kind);
            let journal = Writer::begin(&site).await?;
            let job = Job {
                location: site.location.clone(),
                journal: journal.path.clone(),
                work,
                turns: usize::MAX,
            };
            let limit = format!("trap '' XFSZ; ulimit -f {}", random.random_range(400..1600));
            let said = String::from_utf8(
                job.command(&site, &limit)?
                    .stderr(Stdio::piped())
                    .output()?
                    .stderr,
            )?;
            assert!(
                said.contains(&format!("cannot write to {}: ", site.location)),
                "{work:?}: {said}"
            );
            tally.faults += 1;
            tally.add(audit(&site.location, &journal).await?);
        }
        println!("{tally}");
        Ok(())
    });
}

#[test]
fn a_held_write_lock_is_named_and_readers_go_on() {
    run(StoreKind::Embedded, async |site: Site| {
        Job::run_if_given().await;
        let journal = Writer::begin(&site).await?;
        let holder = rusqlite::Connection::open(&site.location)?;
        holder.execute_batch("BEGIN IMMEDIATE")?;
        let job = Job {
            location: site.location.clone(),
            journal: journal.path.clone(),
            work: Work::Save,
            turns: 1,
        };
        let said = String::from_utf8(
            job.command(&site, "")?
                .stderr(Stdio::piped())
                .output()?
                .stderr,
        )?;
        assert_eq!(
            said.trim(),
            format!(
                "{} is locked: another process has held it for 10 seconds",
                site.location
            )
        );
        audit(&site.location, &journal).await?;
        drop(holder);
        assert!(job.start(&site)?.wait()?.success());
        println!(
            "{}",
            Tally {
                faults: 1,
                ..audit(&site.location, &journal).await?
            }
        );
        Ok(())
    });
}

#[cfg(feature = "cli")]
#[test]
fn a_read_only_file_is_read_and_never_written() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    use std::os::unix::process::CommandExt;

    const NOBODY: u32 = 65_534;
    let set_mode = |path: &std::path::Path, mode| {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap()
    };
    let sandbox = crate::cli::Sandbox::new().filled();
    let folder = sandbox.path("");
    let file = sandbox.path("coconut.db");
    // Not in the sandbox, which may be in memory, where no hard link reaches.
    let programs = tempfile::tempdir_in("/tmp").unwrap();
    set_mode(programs.path(), 0o755);
    let binary = programs.path().join("coconut");
    // Permissions do not bind root, so there another user runs a copy of the binary.
    fs::hard_link(env!("CARGO_BIN_EXE_coconut"), &binary)
        .or_else(|_| std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_coconut"), &binary))
        .unwrap();
    let coconut = |arguments: &[&str]| {
        let mut command = std::process::Command::new(&binary);
        if fs::metadata(&file).unwrap().uid() == 0 {
            command.uid(NOBODY).gid(NOBODY);
        }
        let output = command
            .args(arguments)
            .env_clear()
            .current_dir(&folder)
            .output()
            .unwrap();
        (
            output.status.code(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (before, files) = (fs::read(&file).unwrap(), sandbox.files());
    set_mode(&file, 0o444);
    for folder_mode in [0o555, 0o777] {
        set_mode(&folder, folder_mode);
        assert_eq!(
            coconut(&["get", "Person", "ann", "age"]),
            (Some(0), "32\n".into()),
            "{folder_mode:o}"
        );
        let refusal = (
            Some(3),
            "error: cannot write to coconut.db: it is read-only\n".into(),
        );
        assert_eq!(
            coconut(&["set", "Person", "ann", "age=33"]),
            refusal,
            "{folder_mode:o}"
        );
        assert!(fs::read(&file).unwrap() == before);
        assert_eq!(sandbox.files(), files);
    }
}

#[derive(Debug, Clone, Copy)]
enum Harm {
    CutOff,
    ZeroedPage,
    FlippedBit,
}

impl Harm {
    fn done_to(self, file: &[u8], random: &mut StdRng) -> Vec<u8> {
        const PAGE: usize = 4096;
        let mut harmed = file.to_vec();
        let place = random.random_range(PAGE..file.len());
        match self {
            Harm::CutOff => harmed.truncate(place),
            Harm::ZeroedPage => harmed[place / PAGE * PAGE..][..PAGE].fill(0),
            Harm::FlippedBit => harmed[place] ^= 1 << random.random_range(0..8),
        }
        harmed
    }
}

/// Reads everything in a file of these bytes, then writes. Returns whether anything said that it is damaged.
async fn is_reported(file: &[u8], whole: &[String]) -> TestResult<bool> {
    let folder = tempfile::tempdir()?;
    let location = folder.path().join("a.db");
    fs::write(&location, file)?;

    let contents = async {
        let db = Database::open(location, schemas(1)).await?;
        let (faults, contents) = (db.verify().await?.faults, contents(&db).await);
        let written = db
            .collection("Row")?
            .create(coconut::bson::doc! { "_id": "new" })
            .await;
        db.close()
            .await
            .and(written)
            .and(contents)
            .map(|contents| (faults, contents))
    };
    match contents.await {
        Ok((faults, contents)) => {
            assert!(
                !faults.is_empty() || contents == whole,
                "damage changed the data unnoticed"
            );
            Ok(!faults.is_empty())
        }
        Err(error) => {
            assert!(
                matches!(error, Error::Corrupt { .. } | Error::Store { .. }),
                "{error:?}"
            );
            Ok(true)
        }
    }
}

async fn contents(db: &Database) -> coconut::Result<Vec<String>> {
    let mut lines: Vec<String> = db
        .log()
        .await?
        .iter()
        .map(|revision| format!("{revision:?}"))
        .collect();
    for schema in db.schemas().iter() {
        lines.extend(
            db.collection(schema.name())?
                .all()
                .await?
                .iter()
                .map(|document| format!("{document:?}")),
        );
    }
    Ok(lines)
}

#[test]
fn a_cut_off_or_damaged_file_is_reported() {
    run(StoreKind::Embedded, async |site: Site| {
        let mut writer = Writer::open(&site.location, &Writer::begin(&site).await?).await?;
        for work in [Work::Import, Work::Cascade, Work::BulkUpdate].repeat(5) {
            writer.run(work).await?;
        }
        let whole = contents(&writer.db).await?;
        writer.db.close().await?;
        let bytes = fs::read(&site.location)?;

        // The control: if a sound copy were reported too, a report would say nothing of damage.
        assert!(!is_reported(&bytes, &whole).await?);

        let mut random = random();
        let faults = effort(60, 1500);
        let mut reported = 0;
        for harm in [Harm::CutOff, Harm::ZeroedPage, Harm::FlippedBit] {
            let before = reported;
            for _ in 0..faults / 3 {
                let harmed = harm.done_to(&bytes, &mut random);
                reported += usize::from(is_reported(&harmed, &whole).await?);
            }
            assert!(reported > before, "{harm:?} was never reported");
        }
        println!(
            "{}; {reported} reported, and the rest changed no data",
            Tally {
                faults,
                ..Tally::default()
            }
        );
        Ok(())
    });
}
