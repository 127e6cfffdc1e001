//! `$addFields`, and a `$project` that computes fields.

use super::Context;
use super::budget::check_size;
use super::datum::Datum;
use super::error::Result;
use super::expression::Expression;
use super::field_tree::{Branch, FieldTree, flatten};
use super::operand::{field_name, leading_operator};
use super::projection::flag;
use crate::value::{Builder, Path, Value, View};

#[derive(Debug, Clone)]
pub(super) struct Reshape {
    keeps_others: bool,
    /// A field without an expression is kept as it is.
    fields: FieldTree<Option<Expression>>,
}

/// Unlike `$project`, `$addFields` takes a dot path only at the top.
fn check_nested_keys(value: View<'_>) -> Result<()> {
    if !value.is_doc() || leading_operator(value).is_some() {
        return Ok(());
    }
    for (key, child) in value.fields() {
        field_name(&key)?;
        check_nested_keys(child)?;
    }
    Ok(())
}

impl Reshape {
    pub fn add_fields(spec: View<'_>, context: &Context) -> Result<Reshape> {
        spec.items().try_for_each(check_nested_keys)?;
        let mut fields = FieldTree::default();
        for (path, value) in flatten(spec)? {
            fields.insert(&path, Some(Expression::parse(value, context)?))?;
        }
        Ok(Reshape {
            keeps_others: true,
            fields,
        })
    }

    pub fn project(entries: &[(Path, Value)], context: &Context) -> Result<Reshape> {
        let mut fields = FieldTree::default();
        for (path, value) in entries {
            let expression = match flag(value.view()) {
                Some(true) => None,
                Some(false) => Some(Expression::constant(Datum::Missing)),
                None => Some(Expression::parse(value.view(), context)?),
            };
            fields.insert(path, expression)?;
        }
        fields.0.entry(b"_id".into()).or_insert(Branch::Leaf(None));
        Ok(Reshape {
            keeps_others: false,
            fields,
        })
    }

    pub fn apply(&self, doc: View<'_>) -> Result<Value> {
        self.apply_from(doc, doc)
    }

    /// The expressions read `root`, and their results go into `doc`.
    pub fn apply_from(&self, doc: View<'_>, root: View<'_>) -> Result<Value> {
        self.doc(&self.fields, doc, root)
    }

    fn doc(
        &self,
        tree: &FieldTree<Option<Expression>>,
        doc: View<'_>,
        root: View<'_>,
    ) -> Result<Value> {
        let mut result = Builder::like(doc);
        let mut is_done = vec![false; tree.0.len()];
        for (key, value) in doc.entries() {
            match tree.0.get_full(key) {
                None if self.keeps_others => result.put(key, value),
                // `$project` puts a computed field after the kept ones, even if it was there before.
                Some((_, _, Branch::Leaf(Some(_)))) if !self.keeps_others => {}
                Some((place, _, branch)) => {
                    is_done[place] = true;
                    self.put(&mut result, key, branch, Some(value), root)?;
                }
                None => {}
            }
        }

        for ((key, branch), is_done) in tree.0.iter().zip(is_done) {
            if !is_done {
                self.put(&mut result, key, branch, None, root)?;
            }
        }
        Ok(result.finish())
    }

    fn put(
        &self,
        result: &mut Builder,
        key: &[u8],
        branch: &Branch<Option<Expression>>,
        current: Option<View<'_>>,
        root: View<'_>,
    ) -> Result<()> {
        let value = match branch {
            Branch::Leaf(None) => current.into(),
            Branch::Leaf(Some(expression)) => expression.evaluate(root)?,
            Branch::Nested(tree) => self
                .nested(tree, current.unwrap_or(View::NULL), root)?
                .map_or(Datum::Missing, Datum::from),
        };
        if let Some(value) = value.present() {
            result.put(key, value);
        }
        check_size(result.size())
    }

    fn nested(
        &self,
        tree: &FieldTree<Option<Expression>>,
        value: View<'_>,
        root: View<'_>,
    ) -> Result<Option<Value>> {
        if value.is_doc() {
            return self.doc(tree, value, root).map(Some);
        }
        if !value.is_list() {
            // A scalar gives way to a dict if there is something to put in one.
            return tree
                .has_leaf(&Option::is_some)
                .then(|| self.doc(tree, View::EMPTY_DOC, root))
                .transpose();
        }
        let mut list = Builder::like(value);
        for item in value.items() {
            if let Some(item) = self.nested(tree, item, root)? {
                list.push(item.view());
                check_size(list.size())?;
            }
        }
        Ok(Some(list.finish()))
    }
}
