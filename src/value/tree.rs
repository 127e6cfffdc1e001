//! A value under edit. It stays bytes until an edit reaches inside it.

use indexmap::IndexMap;

use super::{Builder, Edit, Step, Value, View, index_of, type_name};

pub(crate) type Fields = IndexMap<Vec<u8>, Tree, foldhash::fast::RandomState>;

#[derive(Debug, Clone)]
pub(crate) enum Tree {
    Bytes(Value),
    Doc(Fields),
    List(Vec<Tree>),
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
        fn put(container: &mut Builder, key: &[u8], child: &Tree) {
            match child {
                Tree::Bytes(value) => container.put(key, value.view()),
                open => container.put(key, open.to_value().view()),
            }
        }
        match self {
            Tree::Bytes(value) => value.clone(),
            Tree::Doc(fields) => {
                let mut doc = Builder::doc();
                fields
                    .iter()
                    .for_each(|(key, child)| put(&mut doc, key, child));
                doc.finish()
            }
            Tree::List(items) => {
                let mut list = Builder::list();
                items.iter().for_each(|item| put(&mut list, &[], item));
                list.finish()
            }
        }
    }

    pub fn into_value(self) -> Value {
        match self {
            Tree::Bytes(value) => value,
            open => open.to_value(),
        }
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
        if matches!(self, Tree::Bytes(value) if value.view().is_null()) {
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
            Tree::List(items) => index_of(last)
                .filter(|&index| index < items.len())
                .map(|i| items.remove(i)),
            Tree::Bytes(_) => None,
        }
    }

    /// Visits each dict that would hold the last of `parts`, going through every item of a list.
    /// `visit` gets the dict and that last part, as a path.
    pub fn each_parent(&mut self, parts: &[String], visit: &mut impl FnMut(&mut Tree, &[String])) {
        match (self.open(), parts) {
            (Tree::List(items), _) => items
                .iter_mut()
                .for_each(|item| item.each_parent(parts, visit)),
            (parent @ Tree::Doc(_), [_]) => visit(parent, parts),
            (Tree::Doc(fields), [first, rest @ ..]) => {
                fields
                    .get_mut(first.as_bytes())
                    .into_iter()
                    .for_each(|child| child.each_parent(rest, visit));
            }
            _ => {}
        }
    }

    /// Makes an edit. `None` if the tree lacks the shape that the edit was made on.
    pub fn apply(&mut self, edit: &Edit) -> Option<()> {
        self.exchange(edit, edit.before.is_some(), edit.after.as_ref())
    }

    /// Takes an edit back.
    pub fn undo(&mut self, edit: &Edit) -> Option<()> {
        self.exchange(edit, edit.after.is_some(), edit.before.as_ref())
    }

    fn step_mut(&mut self, step: &Step) -> Option<&mut Tree> {
        match (self.open(), step) {
            (Tree::Doc(fields), Step::Key(key)) => fields.get_mut(key.as_bytes()),
            (Tree::List(items), Step::Index(index)) => items.get_mut(*index),
            _ => None,
        }
    }

    fn exchange(&mut self, edit: &Edit, is_present: bool, new: Option<&Value>) -> Option<()> {
        let Some((last, parents)) = edit.path.split_last() else {
            *self = new?.clone().into();
            return Some(());
        };
        let parent = parents
            .iter()
            .try_fold(self, |tree, step| tree.step_mut(step))?;
        match (parent.open(), last, new.cloned().map(Tree::from)) {
            (parent, _, Some(new)) if is_present => *parent.step_mut(last)? = new,
            (Tree::Doc(fields), Step::Key(key), Some(new))
                if !fields.contains_key(key.as_bytes()) =>
            {
                fields.shift_insert(
                    edit.position.min(fields.len()),
                    key.as_bytes().to_vec(),
                    new,
                );
            }
            (Tree::Doc(fields), Step::Key(key), None) => drop(fields.shift_remove(key.as_bytes())?),
            (Tree::List(items), &Step::Index(index), Some(new)) if index <= items.len() => {
                items.insert(index, new)
            }
            (Tree::List(items), &Step::Index(index), None) if index < items.len() => {
                drop(items.remove(index))
            }
            _ => return None,
        }
        Some(())
    }
}
