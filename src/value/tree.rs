//! A value under edit. It stays bytes until an edit reaches inside it.

use indexmap::IndexMap;

use super::{Builder, Edit, Splice, Step, Tag, Value, View, index_of, splice, type_name};

pub(crate) type Fields = IndexMap<Vec<u8>, Tree, foldhash::fast::RandomState>;

#[derive(Debug, Clone)]
pub(crate) enum Tree {
    Bytes(Value),
    Doc(Fields),
    List(Vec<Tree>),
}

/// An edit as it is to be made, in one direction or the other.
#[derive(Clone, Copy)]
struct Exchange<'a> {
    edit: &'a Edit,
    /// What is left of the edit's path.
    path: &'a [Step],
    old: Option<&'a Value>,
    new: Option<&'a Value>,
    is_backwards: bool,
}

impl Exchange<'_> {
    fn forwards(edit: &Edit) -> Exchange<'_> {
        Exchange {
            edit,
            path: &edit.path,
            old: edit.before.as_ref(),
            new: edit.after.as_ref(),
            is_backwards: false,
        }
    }

    fn backwards(edit: &Edit) -> Exchange<'_> {
        Exchange {
            old: edit.after.as_ref(),
            new: edit.before.as_ref(),
            is_backwards: true,
            ..Exchange::forwards(edit)
        }
    }
}

impl From<Value> for Tree {
    fn from(value: Value) -> Self {
        Tree::Bytes(value)
    }
}

impl From<View<'_>> for Tree {
    fn from(value: View<'_>) -> Self {
        Tree::Bytes(value.to_value())
    }
}

impl Tree {
    /// Splits a container into its children, one level deep.
    pub fn open(&mut self) -> &mut Tree {
        if let Tree::Bytes(value) = self {
            let view = value.view();
            if view.is_doc() {
                *self = Tree::Doc(
                    view.entries()
                        .map(|(key, child)| (key.to_vec(), child.into()))
                        .collect(),
                );
            } else if view.is_list() {
                *self = Tree::List(view.items().map(Tree::from).collect());
            }
        }
        self
    }

    pub fn to_value(&self) -> Value {
        match self {
            Tree::Bytes(value) => value.clone(),
            Tree::Doc(fields) => {
                let mut doc = Builder::doc();
                for (key, child) in fields {
                    child.put_into(&mut doc, key);
                }
                doc.finish()
            }
            Tree::List(items) => {
                let mut list = Builder::list();
                for item in items {
                    item.put_into(&mut list, &[]);
                }
                list.finish()
            }
        }
    }

    fn put_into(&self, container: &mut Builder, key: &[u8]) {
        match self {
            Tree::Bytes(value) => container.put(key, value.view()),
            open => container.put(key, open.to_value().view()),
        }
    }

    pub fn into_value(self) -> Value {
        match self {
            Tree::Bytes(value) => value,
            open => open.to_value(),
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Tree::Bytes(value) if value.view().is_null())
    }

    pub fn child_mut(&mut self, part: &str) -> Option<&mut Tree> {
        match self.open() {
            Tree::Doc(fields) => fields.get_mut(part.as_bytes()),
            Tree::List(items) => items.get_mut(index_of(part)?),
            Tree::Bytes(_) => None,
        }
    }

    pub fn at_mut(&mut self, parts: &[String]) -> Option<&mut Tree> {
        parts
            .iter()
            .try_fold(self, |tree, part| tree.child_mut(part))
    }

    /// Sets a value, making a dict of each parent that is absent or null. An index may be one past
    /// the end of its list.
    pub fn set(&mut self, parts: &[String], value: Value) -> Result<(), String> {
        let Some((part, rest)) = parts.split_first() else {
            *self = value.into();
            return Ok(());
        };
        if self.is_null() {
            *self = View::EMPTY_DOC.into();
        }
        let child = match self.open() {
            Tree::Doc(fields) => fields
                .entry(part.as_bytes().to_vec())
                .or_insert_with(|| View::NULL.into()),
            Tree::List(items) => {
                let index = index_of(part)
                    .ok_or_else(|| format!("`{part}` is not an index into a list"))?;
                let length = items.len();
                if index == length {
                    items.push(View::NULL.into());
                }
                items
                    .get_mut(index)
                    .ok_or_else(|| format!("index {index} is past the end of a list of {length}"))?
            }
            Tree::Bytes(scalar) => {
                return Err(format!(
                    "a value of type {} has no `{part}`",
                    type_name(scalar.tag)
                ));
            }
        };
        child.set(rest, value)
    }

    /// Removes a key, or an item so that the later ones move up.
    pub fn remove(&mut self, parts: &[String]) -> Option<Tree> {
        let (last, parents) = parts.split_last()?;
        match self.at_mut(parents)?.open() {
            Tree::Doc(fields) => fields.shift_remove(last.as_bytes()),
            Tree::List(items) => {
                let index = index_of(last).filter(|&index| index < items.len())?;
                Some(items.remove(index))
            }
            Tree::Bytes(_) => None,
        }
    }

    /// Visits each dict that would hold the last of `parts`, going through every item of a list.
    /// `visit` gets the dict and that last part, as a path.
    pub fn each_parent(&mut self, parts: &[String], visit: &mut impl FnMut(&mut Tree, &[String])) {
        match (self.open(), parts) {
            (Tree::List(items), _) => {
                for item in items {
                    item.each_parent(parts, visit);
                }
            }
            (parent @ Tree::Doc(_), [_]) => visit(parent, parts),
            (Tree::Doc(fields), [first, rest @ ..]) => {
                if let Some(child) = fields.get_mut(first.as_bytes()) {
                    child.each_parent(rest, visit);
                }
            }
            _ => {}
        }
    }

    /// Makes an edit. `None` if the tree lacks the shape that the edit was made on.
    pub fn apply(&mut self, edit: &Edit) -> Option<()> {
        self.exchange(Exchange::forwards(edit))
    }

    /// Takes an edit back.
    pub fn undo(&mut self, edit: &Edit) -> Option<()> {
        self.exchange(Exchange::backwards(edit))
    }

    /// Makes the edits in order.
    pub fn apply_all(&mut self, edits: &[Edit]) -> Option<()> {
        if let [only] = edits {
            return self.apply(only);
        }
        self.exchange_all(&edits.iter().map(Exchange::forwards).collect::<Vec<_>>())
    }

    /// Takes the edits back, the last first.
    pub fn undo_all(&mut self, edits: &[Edit]) -> Option<()> {
        if let [only] = edits {
            return self.undo(only);
        }
        self.exchange_all(
            &edits
                .iter()
                .rev()
                .map(Exchange::backwards)
                .collect::<Vec<_>>(),
        )
    }

    fn exchange_all(&mut self, mut rest: &[Exchange<'_>]) -> Option<()> {
        // Each insertion or removal moves all the later items, which adds up in a long run of them.
        const LONG_RUN: usize = 16;

        while let Some(first) = rest.first() {
            let mut count = 1;
            if first.edit.shifts_a_list() {
                let list = &first.path[..first.path.len() - 1];
                count = rest
                    .iter()
                    .take_while(|next| next.path.len() > list.len() && next.path.starts_with(list))
                    .count();
                if count >= LONG_RUN {
                    self.steps_mut(list)?
                        .sweep(list.len(), rest.split_off(..count)?)?;
                    continue;
                }
            }
            for &exchange in rest.split_off(..count)? {
                self.exchange(exchange)?;
            }
        }
        Some(())
    }

    /// Makes a run of exchanges inside this list, which is `depth` steps deep. The list is held open
    /// at the index of each, so a run that goes one way moves every item just twice.
    fn sweep(&mut self, depth: usize, run: &[Exchange<'_>]) -> Option<()> {
        let Tree::List(head) = self.open() else {
            return None;
        };
        // The items from the opening on, last first.
        let mut tail = Vec::new();
        for exchange in run {
            let (&Step::Index(index), inside) = exchange.path[depth..].split_first()? else {
                return None;
            };
            while head.len() > index {
                tail.extend(head.pop());
            }
            while head.len() < index {
                head.push(tail.pop()?);
            }

            match (inside, exchange.old, exchange.new) {
                ([], None, Some(new)) => tail.push(new.clone().into()),
                ([], Some(_), None) => drop(tail.pop()?),
                _ => tail.last_mut()?.exchange(Exchange {
                    path: inside,
                    ..*exchange
                })?,
            }
        }
        head.extend(tail.into_iter().rev());
        Some(())
    }

    fn steps_mut(&mut self, steps: &[Step]) -> Option<&mut Tree> {
        steps
            .iter()
            .try_fold(self, |tree, step| tree.step_mut(step))
    }

    fn step_mut(&mut self, step: &Step) -> Option<&mut Tree> {
        match (self.open(), step) {
            (Tree::Doc(fields), Step::Key(key)) => fields.get_mut(key.as_bytes()),
            (Tree::List(items), Step::Index(index)) => items.get_mut(*index),
            _ => None,
        }
    }

    fn exchange(&mut self, exchange: Exchange<'_>) -> Option<()> {
        let Exchange {
            edit,
            path,
            old,
            new,
            ..
        } = exchange;
        if edit.is_spliced() {
            return self.steps_mut(path)?.splice(exchange);
        }

        let new = new.cloned().map(Tree::from);
        let Some((last, parents)) = path.split_last() else {
            *self = new?;
            return Some(());
        };
        let parent = self.steps_mut(parents)?;
        match new {
            Some(new) if old.is_some() => *parent.step_mut(last)? = new,
            Some(new) => parent.insert_child(last, edit.position, new)?,
            None => drop(parent.remove_child(last)?),
        }
        Some(())
    }

    fn splice(&mut self, exchange: Exchange<'_>) -> Option<()> {
        let Tree::Bytes(text) = self else {
            return None;
        };
        // A redaction that is under way has put its mark here, and has yet to reach this edit.
        if text.tag == Tag::Binary {
            return Some(());
        }

        let splices = exchange.edit.splices.iter().copied();
        let removed = exchange.old?.view();
        let inserted = exchange.new?.view();
        *text = if exchange.is_backwards {
            splice::apply(
                text.view(),
                splices.map(Splice::reversed),
                removed,
                inserted,
            )?
        } else {
            splice::apply(text.view(), splices, removed, inserted)?
        };
        Some(())
    }

    /// `position` is where a key goes among its siblings.
    fn insert_child(&mut self, step: &Step, position: usize, child: Tree) -> Option<()> {
        match (self.open(), step) {
            (Tree::Doc(fields), Step::Key(key)) if !fields.contains_key(key.as_bytes()) => {
                fields.shift_insert(position.min(fields.len()), key.as_bytes().to_vec(), child);
            }
            (Tree::List(items), &Step::Index(index)) if index <= items.len() => {
                items.insert(index, child);
            }
            _ => return None,
        }
        Some(())
    }

    fn remove_child(&mut self, step: &Step) -> Option<Tree> {
        match (self.open(), step) {
            (Tree::Doc(fields), Step::Key(key)) => fields.shift_remove(key.as_bytes()),
            (Tree::List(items), &Step::Index(index)) if index < items.len() => {
                Some(items.remove(index))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use bson::{Bson, bson};

    use super::*;
    use crate::value::Path;

    fn set(value: Bson, path: &str) -> Result<Bson, String> {
        let mut tree = Tree::from(Value::from_bson(&value).unwrap());
        tree.set(Path::parse(path)?.parts(), Value::from(1))?;
        Ok(tree.into_value().view().to_bson())
    }

    #[test]
    fn setting_makes_the_parents_that_are_absent_or_null() {
        let made = set(bson!({ "a": null }), "a.b.c");
        assert_eq!(made, Ok(bson!({ "a": { "b": { "c": 1 } } })));
    }

    #[test]
    fn an_index_may_be_one_past_the_end_and_no_more() {
        assert_eq!(set(bson!([0]), "1"), Ok(bson!([0, 1])));
        let refusal = set(bson!([0]), "2").unwrap_err();
        assert_eq!(refusal, "index 2 is past the end of a list of 1");
    }

    #[test]
    fn a_long_run_of_edits_in_one_list_leads_there_and_back() {
        let old: Vec<_> = (0..300).map(|n| bson!({ "n": n })).collect();
        let new: Vec<_> = (0..400)
            .filter(|n| n % 3 > 0)
            .map(|n| bson!({ "n": n + n % 2 * 1000 }))
            .collect();
        let old = Value::from_bson(&bson!({ "a": old, "z": 1 })).unwrap();
        let new = Value::from_bson(&bson!({ "a": new, "z": 2 })).unwrap();
        let edits = crate::value::diff(old.view(), new.view());

        let mut tree = Tree::from(old.clone());
        tree.apply_all(&edits).unwrap();
        assert_eq!(tree.to_value(), new);
        tree.undo_all(&edits).unwrap();
        assert_eq!(tree.to_value(), old);
    }

    #[test]
    fn an_edit_does_not_apply_to_another_shape() {
        let mut tree = Tree::from(View::EMPTY_DOC);
        let insertion = Edit::new(vec![Step::Index(0)], None, Some(View::NULL));
        let removal = Edit::new(vec![Step::Key("a".into())], Some(View::NULL), None);
        assert_eq!(tree.apply(&insertion), None);
        assert_eq!(tree.apply(&removal), None);
    }
}
