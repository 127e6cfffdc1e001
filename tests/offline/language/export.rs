//! What an export looks like.

use coconut::Dialect;
use coconut::codec::{Codec, JsonFormat};

use super::support::schema;

#[test]
fn both_dialects_name_what_they_let_through() {
    let account = schema(
        r"
T:
  dict:
    email: {str: any, format: email, required: true, nullable: false, index: unique, stored_as: e}
    code: {str: any, pattern: '^\d+$', immutable: true, description: Printed on the card.}
    since: {datetime: any, min: 2020-01-01}
    parent: {embed: T}
  indexes: [{keys: {code: 1, since: -1}, unique: true}]",
    );
    let show = |dialect| {
        let export = account.json_schema(dialect);
        let json = Codec::new()
            .to_json(&export.schema.into(), JsonFormat::Relaxed)
            .unwrap();
        format!("{json}\n{}\n", export.omitted.join("\n"))
    };
    insta::assert_snapshot!([Dialect::Standard, Dialect::MongoDb].map(show).join("\n"));
}
