//! Writes settled shapes as the YAML that a person would have written.

use super::shape::{DictShape, Remark, Shape, tally};
use crate::schema::Scalar;

/// A schema: a type key with its constraint, then options.
struct Spec {
    entries: Vec<(&'static str, Part)>,
    comment: Option<String>,
}

enum Part {
    Word(&'static str),
    One(Spec),
    Many(Vec<Spec>),
    Fields(Vec<(String, Spec)>),
}

pub(super) fn schema_file(type_name: &str, root: &DictShape) -> String {
    let plural = if root.count == 1 { "" } else { "s" };
    let mut out = format!(
        "# Inferred from {} record{plural}.\n{}:\n",
        root.count,
        key(type_name)
    );
    // Always the full form: it has room for options, and for a field called `dict`.
    fields(root, true).write_block(&mut out, "  ", "  ");
    out
}

fn fields(dict: &DictShape, is_root: bool) -> Spec {
    if dict.fields.is_empty() && dict.extra.is_none() {
        return Spec::new("dict", Part::Word("any"));
    }
    let field = |(name, shape): (&String, &Shape)| {
        let mut is_required = shape.count == dict.count;
        let mut alternatives = alternatives(shape);
        if is_root && name == "_id" {
            // A document without an id is given an ObjectId.
            let takes_new_ids = alternatives.iter().any(|(word, ..)| *word == "objectid");
            if !is_required && !takes_new_ids && !alternatives.is_empty() {
                alternatives.push((
                    "objectid",
                    dict.count - shape.count,
                    Spec::new("objectid", Part::Word("any")),
                ));
            }
            is_required &= !takes_new_ids;
        }
        let spec = union(alternatives, shape);
        (
            key(name),
            if is_required {
                spec.with("required", Part::Word("true"))
            } else {
                spec
            },
        )
    };
    let spec = Spec::new(
        "dict",
        Part::Fields(dict.fields.iter().map(field).collect()),
    );
    match &dict.extra {
        Some(extra) => spec.with("extra", Part::One(schema(extra))),
        None => spec,
    }
}

fn schema(shape: &Shape) -> Spec {
    union(alternatives(shape), shape)
}

/// Each type that was seen, with its count. Empty if only `any` will do.
fn alternatives(shape: &Shape) -> Vec<(&'static str, u64, Spec)> {
    if shape.is_open {
        return Vec::new();
    }
    let has = |wanted| shape.scalars.iter().any(|(scalar, _)| *scalar == wanted);
    let mut scalars = Vec::new();
    for &(scalar, count) in &shape.scalars {
        // `long` would widen the others, and `uuid` would rewrite some binaries.
        let scalar = match scalar {
            Scalar::Long if has(Scalar::Int) => Scalar::Int,
            Scalar::Uuid if has(Scalar::Binary) => Scalar::Binary,
            other => other,
        };
        tally(&mut scalars, scalar.word(), count);
    }
    let mut found: Vec<_> = scalars
        .into_iter()
        .map(|(word, count)| (word, count, Spec::new(word, Part::Word("any"))))
        .collect();
    if shape.lists > 0 {
        let items = shape
            .items
            .as_deref()
            .map(schema)
            .filter(|items| items.entries[0].0 != "any");
        let list = items.map_or(Spec::new("list", Part::Word("any")), |items| {
            Spec::new("list", Part::Many(vec![items])).with("range", Part::Word("all"))
        });
        found.push(("list", shape.lists, list));
    }
    if let Some(dict) = &shape.dict {
        let spec = match dict.geometries[..] {
            [(geometry, count)] if count == dict.count => {
                Spec::new("geo", Part::Word(geometry.word()))
            }
            ref all if all.iter().map(|(_, count)| count).sum::<u64>() == dict.count => {
                Spec::new("geo", Part::Word("any"))
            }
            _ if dict.references == dict.count => Spec::new("id", Part::Word("any")),
            _ => fields(dict, false),
        };
        found.push((spec.entries[0].0, dict.count, spec));
    }
    found
}

fn union(mut alternatives: Vec<(&'static str, u64, Spec)>, shape: &Shape) -> Spec {
    let remark = shape.remark.as_ref().map(Remark::text);
    if alternatives.len() < 2 {
        let only = alternatives
            .pop()
            .map_or(Spec::new("any", Part::Word("any")), |(.., spec)| spec);
        return Spec {
            comment: remark.map(str::to_owned),
            ..only
        };
    }
    alternatives.sort_by_key(|(_, count, _)| std::cmp::Reverse(*count));
    let counts: Vec<String> = alternatives
        .iter()
        .map(|(word, count, _)| format!("{count} {word}"))
        .collect();
    let specs = alternatives.into_iter().map(|(.., spec)| spec).collect();
    let remark = remark.map(|remark| format!("; {remark}"));
    Spec {
        comment: Some(counts.join(", ") + &remark.unwrap_or_default()),
        ..Spec::new("one_of", Part::Many(specs))
    }
}

/// In quotes, unless every reader of YAML takes it for this very text.
fn key(name: &str) -> String {
    const WORDS: [&str; 9] = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"];
    let is_plain = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name
            .chars()
            .all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | ' '))
        && !name.ends_with(' ')
        && !WORDS.contains(&name.to_lowercase().as_str());
    if is_plain {
        return name.to_owned();
    }
    let spell = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c == ' ' || c.is_ascii_graphic() || c.is_alphanumeric() || c > '\u{ffff}' => {
            c.to_string()
        }
        _ => format!("\\u{:04x}", c as u32),
    };
    format!("\"{}\"", name.chars().map(spell).collect::<String>())
}

impl Spec {
    fn new(type_key: &'static str, constraint: Part) -> Spec {
        Spec {
            entries: vec![(type_key, constraint)],
            comment: None,
        }
    }

    fn with(mut self, option: &'static str, value: Part) -> Spec {
        self.entries.push((option, value));
        self
    }

    /// On one line, if it has no fields inside. Its comments are added to `comments`.
    fn flow(&self, comments: &mut Vec<String>) -> Option<String> {
        comments.extend(self.comment.clone());
        if let [(word, Part::Word("any"))] = self.entries[..]
            && !matches!(word, "list" | "dict" | "geo" | "id")
        {
            return Some(word.to_owned());
        }
        let entries = self
            .entries
            .iter()
            .map(|(name, part)| Some(format!("{name}: {}", part.flow(comments)?)));
        Some(format!(
            "{{{}}}",
            entries.collect::<Option<Vec<_>>>()?.join(", ")
        ))
    }

    /// Writes `label` and this schema, beside it or below.
    fn write(&self, out: &mut String, indent: &str, label: &str) {
        let (mut comments, inner) = (Vec::new(), format!("{indent}  "));
        match self.flow(&mut comments) {
            Some(text) => line(out, &format!("{indent}{label} {text}"), &comments),
            None if label == "-" => self.write_block(out, &format!("{indent}- "), &inner),
            None => {
                line(out, &format!("{indent}{label}"), &[]);
                self.write_block(out, &inner, &inner);
            }
        }
    }

    fn write_block(&self, out: &mut String, first_indent: &str, indent: &str) {
        let inner = format!("{indent}  ");
        for (index, (name, part)) in self.entries.iter().enumerate() {
            let (start, comment) = if index == 0 {
                (first_indent, self.comment.as_slice())
            } else {
                (indent, &[][..])
            };
            let mut comments = comment.to_vec();
            match (part.flow(&mut comments), part) {
                (Some(text), _) => line(out, &format!("{start}{name}: {text}"), &comments),
                (None, part) => {
                    line(out, &format!("{start}{name}:"), comment);
                    part.write_below(out, &inner);
                }
            }
        }
    }
}

impl Part {
    fn flow(&self, comments: &mut Vec<String>) -> Option<String> {
        match self {
            Part::Word(word) => Some((*word).to_owned()),
            Part::One(spec) => spec.flow(comments),
            Part::Many(specs) => {
                let specs = specs
                    .iter()
                    .map(|spec| spec.flow(comments))
                    .collect::<Option<Vec<_>>>()?;
                Some(format!("[{}]", specs.join(", ")))
            }
            Part::Fields(fields) => fields.is_empty().then(|| "{}".to_owned()),
        }
    }

    fn write_below(&self, out: &mut String, indent: &str) {
        match self {
            Part::Word(word) => line(out, &format!("{indent}{word}"), &[]),
            Part::One(spec) => spec.write_block(out, indent, indent),
            Part::Many(specs) => specs.iter().for_each(|spec| spec.write(out, indent, "-")),
            Part::Fields(fields) => fields
                .iter()
                .for_each(|(name, spec)| spec.write(out, indent, &format!("{name}:"))),
        }
    }
}

fn line(out: &mut String, text: &str, comments: &[String]) {
    out.push_str(text);
    if !comments.is_empty() {
        out.push_str("  # ");
        out.push_str(&comments.join("; "));
    }
    out.push('\n');
}
