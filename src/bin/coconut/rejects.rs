//! The records that an import refuses: the first few on standard error, and all of them in a file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use coconut::codec::{Codec, JsonFormat};
use coconut::{Error, Reject};

use crate::failure::{Failure, Result};
use crate::{input, messages, render};

const SHOWN: u64 = 20;

#[derive(Default)]
pub struct Rejects {
    pub count: u64,
    saved: Option<Saved>,
}

struct Saved {
    path: PathBuf,
    /// Unbuffered, so that a reject is saved before the import writes anything.
    file: io::Result<File>,
    is_ours: bool,
}

impl Rejects {
    /// Saves them at `path`, which must not be one of the files `in_use`.
    pub fn saved_at(path: &Path, in_use: [&Path; 2]) -> Result<Self> {
        let real = fs::canonicalize(path).ok();
        if in_use
            .iter()
            .any(|used| path == *used || real.is_some() && fs::canonicalize(used).ok() == real)
        {
            return Err(Failure::usage(format!(
                "--rejects would overwrite {}",
                path.display()
            )));
        }
        Self::start(path.to_owned(), File::create(path), false)
    }

    /// Saves them in the current folder, in a new file named after the input.
    pub fn saved_for(source: &Path) -> Result<Self> {
        let stem = source.file_prefix().filter(|_| !input::is_stdin(source));
        let stem = stem.map_or("stdin".into(), |stem| stem.to_string_lossy());
        let mut path = PathBuf::from(format!("{stem}.rejects.jsonl"));
        let mut copies = 1;
        while path.exists() {
            copies += 1;
            path = format!("{stem}.rejects.{copies}.jsonl").into();
        }
        let file = File::create_new(&path);
        Self::start(path, file, true)
    }

    fn start(path: PathBuf, file: io::Result<File>, is_ours: bool) -> Result<Self> {
        let file = file
            .map_err(|error| unwritable(&path, &error).hint("name another place with --rejects"))?;
        Ok(Rejects {
            count: 0,
            saved: Some(Saved {
                path,
                file: Ok(file),
                is_ours,
            }),
        })
    }

    /// Whether the next one will be shown.
    pub fn is_showing(&self) -> bool {
        self.count < SHOWN
    }

    pub fn add(&mut self, source: &str, reject: &Reject, codec: &Codec) {
        let reason = match reject.error.root_cause() {
            Error::Codec(error) => error.message().to_owned(),
            other => other.to_string(),
        };
        if self.is_showing() {
            messages::warning(format!(
                "{}: {reason}",
                input::show_place(source, Some(reject.place))
            ));
        }
        self.count += 1;
        if let Some(saved) = &mut self.saved
            && let Ok(file) = &mut saved.file
        {
            let mut fields = input::place_fields(source, Some(reject.place));
            fields.insert("reason", reason);
            fields.insert("text", &reject.text);
            let line = codec
                .to_json(&fields.into(), JsonFormat::Relaxed)
                .map_err(io::Error::other);
            if let Err(error) = line.and_then(|line| file.write_all((line + "\n").as_bytes())) {
                saved.file = Err(error);
            }
        }
    }

    /// Forgets them, for another reading of the same input.
    pub fn restart(&mut self) {
        self.count = 0;
        if let Some(saved) = &mut self.saved {
            saved.file = File::create(&saved.path);
        }
    }

    /// Says where they are. An empty file that nobody asked for is removed.
    pub fn finish(&mut self) -> Result {
        if self.count > SHOWN {
            messages::warning(format!("and {} more", self.count - SHOWN));
        }
        let Some(Saved {
            path,
            file,
            is_ours,
        }) = self.saved.take()
        else {
            return Ok(());
        };
        drop(file.map_err(|error| unwritable(&path, &error))?);
        if self.count > 0 {
            messages::note(format!(
                "saved {} in {}",
                render::counted(self.count, "reject"),
                path.display()
            ));
        } else if is_ours {
            fs::remove_file(&path).map_err(|error| unwritable(&path, &error))?;
        }
        Ok(())
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::io(
        format!("cannot save the rejects in {}", path.display()),
        error,
    )
}
