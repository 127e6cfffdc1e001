//! Where the validator sends what it finds. Paths and messages are built only for one who reads them.

use std::ops::ControlFlow::{Break, Continue};

use super::{Violation, ViolationCode as Code};
use crate::codec::json;
use crate::limits::MAX_DEPTH;
use crate::value::input::{Flow, Input};
use crate::value::{Flaw, Step, Tag, type_name};

/// A path, linked through the stack.
#[derive(Clone, Copy)]
pub(super) enum Trail<'a> {
    Root,
    Key(&'a Trail<'a>, &'a [u8]),
    Index(&'a Trail<'a>, usize),
}

impl Trail<'_> {
    pub fn steps(&self) -> Vec<Step> {
        let (parent, step) = match *self {
            Trail::Root => return Vec::new(),
            Trail::Key(parent, key) => (parent, Step::Key(String::from_utf8_lossy(key).into())),
            Trail::Index(parent, index) => (parent, Step::Index(index)),
        };
        let mut steps = parent.steps();
        steps.push(step);
        steps
    }
}

pub(super) trait Report {
    /// `describe` gives what was expected and what was found.
    fn report(
        &mut self,
        trail: &Trail<'_>,
        code: Code,
        describe: impl FnOnce() -> (String, String),
    ) -> Flow;
}

/// For a yes or a no.
pub(super) struct StopAtFirst;

impl Report for StopAtFirst {
    #[inline(always)]
    fn report(&mut self, _: &Trail<'_>, _: Code, _: impl FnOnce() -> (String, String)) -> Flow {
        Break(())
    }
}

impl Report for Vec<Violation> {
    #[cold]
    fn report(
        &mut self,
        trail: &Trail<'_>,
        code: Code,
        describe: impl FnOnce() -> (String, String),
    ) -> Flow {
        let (expected, found) = describe();
        self.push(Violation::new(trail.steps(), code, expected, found));
        Continue(())
    }
}

/// A value with its type, for a message.
pub(super) fn found<'a>(value: impl Input<'a>) -> String {
    match value.tag() {
        Tag::Null => "null".into(),
        tag => format!("{} {}", type_name(tag), json::show(value.to_value().view())),
    }
}

#[cold]
pub(super) fn malformed<R: Report>(flaw: Flaw, trail: &Trail<'_>, report: &mut R) -> Flow {
    // The flaw names the levels that were left, and the user knows only the limit.
    let flaw = if let Flaw::TooDeep(_) = flaw {
        Flaw::TooDeep(MAX_DEPTH)
    } else {
        flaw
    };
    report.report(trail, Code::Malformed, || {
        ("BSON that can be stored".into(), flaw.to_string())
    })
}
