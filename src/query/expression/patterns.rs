//! Operators that search text by a regular expression.

use super::call::Call;
use super::operator::{Folding, Operator};
use crate::query::budget;
use crate::query::datum::Datum;
use crate::query::error::{Result, require};
use crate::query::pattern::{Found, Pattern};
use crate::value::{Builder, Value, View};

const REQUIRED: &[&str] = &["input", "regex"];

pub(super) const OPERATORS: &[Operator] = &[
    Operator::named("$regexMatch", REQUIRED, &["options"], is_match)
        .checked(check_constant)
        .folded(Folding::Never),
    Operator::named("$regexFind", REQUIRED, &["options"], find)
        .checked(check_constant)
        .folded(Folding::Never),
    Operator::named("$regexFindAll", REQUIRED, &["options"], find_all)
        .checked(check_constant)
        .folded(Folding::Never),
];

fn check_constant(call: &Call<'_>) -> Result<()> {
    if call.constant("regex").is_some()
        && (!call.has("options") || call.constant("options").is_some())
    {
        pattern(call)?;
    }
    Ok(())
}

/// `None` if it is null.
fn pattern(call: &Call<'_>) -> Result<Option<Pattern>> {
    let regex = call.get("regex")?;
    let options = call.get("options")?;
    let options = if options.is_nullish() {
        None
    } else {
        Some(call.text(&options)?.as_bytes())
    };
    if regex.is_nullish() {
        return Ok(None);
    }

    let (source, own) = match regex.view().as_regex() {
        Some(parts) => parts,
        None => (call.text(&regex)?.as_bytes(), &[][..]),
    };
    require!(
        own.is_empty() || options.is_none(),
        "options are set in both `regex` and `options`"
    );
    Pattern::remembered(source, options.unwrap_or(own)).map(Some)
}

/// `None` if either is null, and so nothing matches.
fn operands<'d>(call: &Call<'_>, input: &'d Datum<'_>) -> Result<Option<(Pattern, &'d str)>> {
    let pattern = pattern(call)?;
    let text = if input.is_nullish() {
        None
    } else {
        Some(call.text(input)?)
    };
    Ok(pattern.zip(text))
}

fn is_match<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = call.get("input")?;
    let Some((pattern, _)) = operands(call, &input)? else {
        return Ok(false.into());
    };
    Ok(pattern.matches(input.view())?.into())
}

/// `index` is where the match starts, in characters.
fn describe(found: &Found<'_>, index: usize) -> Result<Value> {
    let mut captures = Builder::list();
    for capture in &found.captures {
        let capture = capture.map_or(Datum::NULL, Datum::text);
        budget::push(&mut captures, capture.or_null())?;
    }
    Ok(Builder::doc()
        .with("match", found.text)
        .with("idx", index as i32)
        .with("captures", captures)
        .finish())
}

fn find<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = call.get("input")?;
    let Some((pattern, text)) = operands(call, &input)? else {
        return Ok(Datum::NULL);
    };
    let Some(found) = pattern.find(text, 0)? else {
        return Ok(Datum::NULL);
    };
    Ok(describe(&found, text[..found.start].chars().count())?.into())
}

fn find_all<'a>(call: &Call<'a>) -> Result<Datum<'a>> {
    let input = call.get("input")?;
    let Some((pattern, text)) = operands(call, &input)? else {
        return Ok(View::EMPTY_LIST.into());
    };

    let mut all = Builder::list();
    let mut from = 0;
    let mut characters_before = 0;
    while let Some(found) = pattern.find(text, from)? {
        let start = found.start.max(from);
        budget::push(
            &mut all,
            describe(
                &found,
                characters_before + text[from..start].chars().count(),
            )?
            .view(),
        )?;

        // An empty match would be found again, so the search steps over a character.
        let next = text.ceil_char_boundary((found.start + found.text.len()).max(start + 1));
        if next >= text.len() {
            break;
        }
        characters_before += text[from..next].chars().count();
        from = next;
    }
    Ok(all.into())
}
