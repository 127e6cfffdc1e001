use coconut::bson::{Bson, doc};
use coconut::{Collation, Document, Explanation, Query};

use crate::context::Context;
use crate::failure::Result;
use crate::output::Output;
use crate::table::Table;
use crate::{arguments, render};

/// Print the documents that match a filter
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coconut find Person '{age: {$lt: 30}}' --sort '{age: -1}' --limit 10
  coconut find Person --fields name,address.city
  coconut find Person '{name: \"Fred\"}' --populate referer
  coconut find Person --count --as-of 2024-12-31")]
pub struct Find {
    /// The type to search
    #[arg(value_name = "TYPE")]
    type_name: String,
    /// A MongoDB filter [default: every document]
    #[arg(default_value = "{}", hide_default_value = true)]
    filter: String,
    /// The order, such as '{age: -1, name: 1}'
    #[arg(long, value_name = "JSON")]
    sort: Option<String>,
    /// Leave out the first N
    #[arg(long, value_name = "N")]
    skip: Option<u64>,
    /// Print at most N
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Only these paths and _id; a table, on a terminal
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    fields: Vec<String>,
    /// Print how many match
    #[arg(long, conflicts_with = "explain")]
    count: bool,
    /// Put the documents that PATH refers to in its place; may be repeated
    #[arg(long, value_name = "PATH")]
    populate: Vec<String>,
    /// Search the documents as they were at this time
    #[arg(long, value_name = "TIME")]
    as_of: Option<String>,
    /// Search the deleted documents, as they last were
    #[arg(long)]
    deleted: bool,
    /// Print which index the query would use
    #[arg(long)]
    explain: bool,
    /// Compare text as this language does, such as `sv`
    #[arg(long, value_name = "LOCALE")]
    collation: Option<String>,
    /// Compare text without regard to case
    #[arg(long)]
    ignore_case: bool,
    /// Variables that $expr reads as $$name
    #[arg(long = "let", value_name = "JSON")]
    variables: Option<String>,
    /// Send the filter as it is, without the schema's checks and conversions
    #[arg(long)]
    raw: bool,
}

impl Find {
    pub async fn run(self, context: &mut Context) -> Result {
        let query = self.query(context).await?;
        let out = &mut context.out;
        if self.count {
            out.line(query.count().await?)
        } else if self.explain {
            report_plan(out, query.explain().await?)
        } else {
            self.list(out, query).await
        }
    }

    async fn list(&self, out: &mut Output, query: Query) -> Result {
        let mut columns = self.fields.clone();
        if !columns.iter().any(|path| path == "_id") {
            columns.insert(0, "_id".into());
        }
        let mut table = Table::new(&columns);

        let mut documents = query.stream();
        while let Some(document) = documents.next().await {
            let document = document?;
            if !self.populate.is_empty() {
                out.value(document.to_populated()?)?;
            } else if !self.fields.is_empty() && out.is_for_people() {
                let mut cells = Vec::new();
                for path in &columns {
                    cells.push(cell(out, &document, path)?);
                }
                table.row(out, cells)?;
            } else {
                out.document(&document)?;
            }
        }
        table.finish(out)
    }

    async fn query(&self, context: &mut Context) -> Result<Query> {
        let codec = &context.out.codec;
        let filter = arguments::document(codec, "FILTER", &self.filter)?;
        let sort = match &self.sort {
            Some(sort) => Some(arguments::document(codec, "--sort", sort)?),
            None => None,
        };
        let variables = arguments::variables(codec, self.variables.as_deref())?;
        let collection = context.view(&self.type_name, self.as_of.as_deref()).await?;

        let mut query = collection.find(filter).let_vars(variables);
        if self.deleted {
            query = query.deleted();
        }
        if self.raw {
            query = query.raw();
        }
        if let Some(sort) = sort {
            query = query.sort(sort);
        }
        if let Some(count) = self.skip {
            query = query.skip(count);
        }
        if let Some(count) = self.limit {
            query = query.limit(count);
        }
        if !self.fields.is_empty() {
            query = query.only(self.fields.iter().map(String::as_str));
        }
        if let Some(collation) = self.collation() {
            query = query.collation(collation);
        }
        for path in &self.populate {
            query = query.populate(path);
        }
        Ok(query)
    }

    fn collation(&self) -> Option<Collation> {
        match &self.collation {
            Some(locale) if self.ignore_case => Some(Collation::new(locale).ignore_case()),
            Some(locale) => Some(Collation::new(locale)),
            None => self.ignore_case.then(Collation::case_insensitive),
        }
    }
}

fn report_plan(out: &mut Output, plan: Explanation) -> Result {
    let mut sentence = match &plan.index {
        Some(name) => format!("uses the index {name}"),
        None => "reads every document".to_owned(),
    };
    if plan.sorts_in_memory {
        sentence += ", and sorts in memory";
    }
    let fields = doc! { "index": plan.index, "sorts_in_memory": plan.sorts_in_memory };
    out.report(sentence, fields)
}

fn cell(out: &Output, document: &Document, path: &str) -> Result<String> {
    let id: Bson = document.id().into();
    let value = if path == "_id" {
        Some(&id)
    } else {
        document.get_path(path)
    };

    // A path through a list has no one value, so the cell shows what was kept of the list.
    match value.or_else(|| enclosing_list(document, path)) {
        Some(Bson::String(text)) => Ok(text.clone()),
        Some(value) => render::plain(out, value),
        None => Ok(String::new()),
    }
}

/// The innermost list that `path` runs through.
fn enclosing_list<'a>(document: &'a Document, path: &str) -> Option<&'a Bson> {
    path.rmatch_indices('.')
        .filter_map(|(end, _)| document.get_path(&path[..end]))
        .find(|parent| matches!(parent, Bson::Array(_)))
}
