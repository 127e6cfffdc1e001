//! Standard output: for people on a terminal, for programs otherwise.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};

use anstream::{AutoStream, ColorChoice};
use anstyle::Style;
use coconut::OperationId;
use coconut::bson::{Bson, Document};
use coconut::codec::{Codec, JsonFormat, printable};

use crate::failure::{Failure, Result};
use crate::{messages, render};

const BUFFER_BYTES: usize = 64 * 1024;

pub struct Output {
    writer: BufWriter<Box<dyn Write>>,
    pub codec: Codec,
    pub is_json: bool,
    pub is_terminal: bool,
    is_coloured: bool,
}

impl Output {
    pub fn new(codec: Codec, is_json: bool) -> Self {
        let stdout = io::stdout();
        let is_terminal = stdout.is_terminal();
        let is_coloured = !is_json && AutoStream::choice(&stdout) != ColorChoice::Never;

        // Off a terminal nothing may filter the bytes: they can be BSON.
        let stream: Box<dyn Write> = if is_terminal && is_coloured {
            Box::new(AutoStream::auto(stdout))
        } else {
            Box::new(stdout)
        };
        Output {
            writer: BufWriter::with_capacity(BUFFER_BYTES, stream),
            codec,
            is_json,
            is_terminal,
            is_coloured,
        }
    }

    /// Whether to lay things out for a person to read.
    pub fn is_for_people(&self) -> bool {
        self.is_terminal && !self.is_json
    }

    /// `text` made safe to show, in `style` if colours are wanted.
    pub fn paint(&self, style: Style, text: &str) -> String {
        let text = printable(text);
        if self.is_coloured {
            format!("{style}{text}{style:#}")
        } else {
            text.into_owned()
        }
    }

    /// Writes a line that is safe to show already.
    pub fn line(&mut self, line: impl Display) -> Result {
        writeln!(self.writer, "{line}").map_err(write_failure)?;
        if self.is_terminal {
            self.flush()?;
        }
        Ok(())
    }

    /// Writes a line of a file's text: as it is, unless a terminal would act on it.
    pub fn file_line(&mut self, line: &str) -> Result {
        if self.is_terminal {
            self.line(printable(line))
        } else {
            self.line(line)
        }
    }

    /// Lends the stream itself.
    pub fn bytes(&mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result {
        write(&mut self.writer).map_err(write_failure)
    }

    pub fn to_json(&self, value: &Bson) -> Result<String> {
        Ok(self.codec.to_json(value, JsonFormat::Relaxed)?)
    }

    /// Writes relaxed Extended JSON: indented for people, otherwise on one line.
    pub fn value(&mut self, value: impl Into<Bson>) -> Result {
        let value = value.into();
        let text = if self.is_for_people() {
            render::indented(self, &value)?
        } else {
            self.to_json(&value)?
        };
        self.line(text)
    }

    /// Writes a stored document, without decoding it unless it is to be laid out.
    pub fn document(&mut self, document: &coconut::Document) -> Result {
        if self.is_for_people() {
            self.value(document.to_document()?)
        } else {
            self.line(document.to_json(JsonFormat::Relaxed)?)
        }
    }

    /// Says what a command did or found: as a sentence, or with `--json` as fields.
    pub fn report(&mut self, sentence: impl Display, fields: Document) -> Result {
        if self.is_json {
            self.value(fields)
        } else {
            self.line(printable(&sentence.to_string()))
        }
    }

    /// The same for a write, with its operation if anything was written.
    pub fn report_write(
        &mut self,
        sentence: impl Display,
        mut fields: Document,
        operation: Option<OperationId>,
    ) -> Result {
        fields.insert(
            "operation",
            operation.map(|operation| operation.to_string()),
        );
        let reported = self.report(sentence, fields).and_then(|()| self.flush());

        // The write is stored even if the report was not, and this id is the way to take it back.
        if let Some(operation) = operation {
            messages::operation(operation);
        }
        reported
    }

    pub fn flush(&mut self) -> Result {
        self.writer.flush().map_err(write_failure)
    }
}

fn write_failure(error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::ClosedPipe,
        _ => Failure::io("cannot write the output", &error),
    }
}
