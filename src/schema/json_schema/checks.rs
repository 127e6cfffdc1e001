//! A field's options as JSON Schema keywords.

use bson::{Bson, Document, doc};

use super::{Exporter, pattern};
use crate::schema::{Check, Kind, Node, Scalar};
use crate::value::{Number, Path, Tag, Value, compare};

impl Exporter<'_> {
    /// `None` if the dialect cannot say it.
    pub(super) fn check(&mut self, node: &Node, check: &Check, path: &Path) -> Option<Document> {
        let (rule, what) = match check {
            Check::Min(bound) => (self.bound(node, "minimum", bound, path), "min".to_owned()),
            Check::Max(bound) => (self.bound(node, "maximum", bound, path), "max".to_owned()),
            Check::MinLength(min) => (length(node, "min", *min), "min_length".to_owned()),
            Check::MaxLength(max) => (length(node, "max", *max), "max_length".to_owned()),
            Check::NotBlank => (length(node, "min", 1), "blank".to_owned()),
            Check::Choices(choices) => (self.choices(node, choices), "choices".to_owned()),
            Check::Pattern(regex) => (self.pattern(regex.as_str(), path), "pattern".to_owned()),
            Check::Format(format) => (None, format!("the format `{}`", format.word())),
            Check::ItemKey(key) => (None, format!("the key `{key}`")),
            Check::Subtype(_) => (None, "subtype".to_owned()),
            Check::Validator(name, _) | Check::Rule(name, _) => {
                (None, format!("the validator `{name}`"))
            }
            Check::Id => return self.id(node, path),
        };
        if rule.is_none() {
            self.omit(path, &what);
        }
        rule
    }

    fn bound(
        &mut self,
        node: &Node,
        keyword: &str,
        bound: &Value,
        path: &Path,
    ) -> Option<Document> {
        let number = bound.view().as_number()?;
        if !self.is_mongo() {
            // JSON has no plain spelling for a decimal or an infinity.
            if matches!(number, Number::Decimal(_)) || !number.to_f64().is_finite() {
                return None;
            }
            if matches!(node.kind, Kind::Scalar(Scalar::Float | Scalar::Decimal)) {
                self.omit(path, "bounds on a number in an Extended JSON wrapper");
            }
        }
        Some(doc! { keyword: bound.view().to_bson() })
    }

    fn choices(&self, node: &Node, choices: &[Value]) -> Option<Document> {
        // A decimal equals the integer of the same value, but not in JSON.
        let takes_decimals = node.accepts(Tag::Decimal128) && !self.is_mongo();
        let are_plain = choices.iter().all(|choice| match choice.tag {
            Tag::EmbeddedDocument | Tag::Array | Tag::JavaScriptCodeWithScope | Tag::Undefined => {
                false
            }
            _ => !(takes_decimals && choice.view().as_number().is_some()),
        });
        if !are_plain {
            return None;
        }

        // The server refuses an `enum` with repeats.
        let mut order: Vec<usize> = (0..choices.len()).collect();
        order.sort_by(|&a, &b| compare(choices[a].view(), choices[b].view()));
        order.dedup_by(|a, b| compare(choices[*a].view(), choices[*b].view()).is_eq());
        order.sort_unstable();
        let distinct: Vec<Bson> = order
            .iter()
            .map(|&index| choices[index].view().to_bson())
            .collect();
        Some(doc! { "enum": distinct })
    }

    fn pattern(&mut self, ours: &str, path: &Path) -> Option<Document> {
        let theirs = pattern::translate(ours, self.dialect)?;
        if !theirs.is_exact_only_on_ascii {
            return Some(doc! { "pattern": theirs.text });
        }
        self.omit(path, "the pattern, on text that is not ASCII");
        Some(doc! { "pattern": format!(r"[^\x00-\x7F]|{}", theirs.text) })
    }

    fn id(&mut self, node: &Node, path: &Path) -> Option<Document> {
        let may_break = [Tag::Array, Tag::EmbeddedDocument, Tag::RegularExpression]
            .into_iter()
            .any(|tag| node.accepts(tag));
        // The server has the same rule for a document's own `_id`, but not for a reference to one.
        let is_enforced = self.is_mongo() && path.parts() == ["_id"];
        if !may_break || is_enforced {
            return None;
        }
        self.omit(
            path,
            "that an id is no regular expression and has no `$` key",
        );
        Some(doc! { "not": self.typed("array") })
    }
}

fn length(node: &Node, side: &str, length: usize) -> Option<Document> {
    let unit = match node.kind {
        Kind::Scalar(Scalar::Str) => "Length",
        Kind::List(_) => "Items",
        Kind::Dict(_) => "Properties",
        _ => return None,
    };
    Some(doc! { format!("{side}{unit}"): length as i64 })
}
