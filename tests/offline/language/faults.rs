//! Every fault that a schema can have, with its place and its suggestion.

use std::fmt::Write;

use coconut::{SchemaFaults, Schemas};

use super::support::faults;

/// Each fault under its line, with a caret at its column.
fn show(faults: &SchemaFaults) -> String {
    let mut text = String::new();
    for fault in faults.iter() {
        let (_, column) = fault
            .position()
            .unwrap_or_else(|| panic!("{fault} has no place"));
        let line = fault.source_line().unwrap_or_default();
        writeln!(text, "{line}\n{:>1$} {fault}", "^", column as usize).unwrap();
    }
    text
}

fn show_each(files: impl IntoIterator<Item = String>) -> String {
    let show_one = |yaml: String| {
        let loaded = Schemas::from_yaml(&yaml);
        assert!(loaded.is_err(), "{yaml} loaded");
        let found = faults(loaded);
        assert!(
            found.iter().all(|fault| fault.suggestion().is_some()),
            "no suggestion in {found}"
        );
        show(&found)
    };
    files
        .into_iter()
        .map(show_one)
        .collect::<Vec<_>>()
        .join("\n")
}

#[test]
fn faults_in_fields() {
    let fields = [
        "string",
        "T",
        "5",
        "[str]",
        "{strr: any, min_length: 1}",
        "{street: str, city: str}",
        "{str: any, int: any}",
        "{str: any, requierd: true}",
        "{str: 5}",
        "{str: any, required: yes}",
        "{str: any, min: 1}",
        "{int: any, min: a}",
        "{int: any, min: 2, max: 1}",
        "{datetime: any, max: soon}",
        "{str: any, max_length: -1}",
        "{binary: any, subtype: 256}",
        "{str: any, format: emial}",
        "{str: any, index: [unique]}",
        "{str: any, pattern: '(?=a)'}",
        "{str: any, choices: []}",
        "{str: any, choices: [a, 1]}",
        "{int: any, min: 1, default: 0}",
        "{dict: {b: int}, default: {b: x}}",
        "{embed: T, default: {}}",
        "{int: any, default: {$call: next}}",
        "{int: any, validators: [even]}",
        "{list: str}",
        "{list: [str], range: every}",
        "{list: [{str: any, immutable: true}]}",
        "{one_of: []}",
        "{one_of: [int, {dict: {b: {int: any, stored_as: c}}}]}",
        "{dict: {b: {int: any, stored_as: c}}, traverse: false}",
        "{dict: [a]}",
        "{dict: {}, extra: int, filter: true}",
        "{dict: {b: {int: any, primary_key: true}}}",
        "{dict: {b: int, c: {int: any, stored_as: b}}}",
        "{int: any, primary_key: true, stored_as: b}",
        "{int: any, stored_as: __b__}",
        "{id: U}",
        "{id: T, on_delete: casade}",
        "{id: T, primary_key: true}",
        "{geo: point}",
    ];
    insta::assert_snapshot!(show_each(fields.map(|field| format!("T:\n  a: {field}"))));
}

#[test]
fn faults_in_types() {
    let files = [
        "- T",
        "T:",
        "any: {}",
        "T: {dict: int, name: str}",
        "T: {dict: {}, colection: t}",
        "T: {dict: {}, collection: Revision}",
        "T: {dict: {}, collection: a$b}",
        "T: any\nU: {dict: {}, collection: T}",
        "T: any\nU: {extends: T}",
        "T: {dict: {}, extends: U}\nU: {dict: {}, extends: T}",
        "T: {dict: {}, final: true}\nU: {dict: {}, extends: T}",
        "T: any\nU: {dict: {}, extends: T, version: 2}",
        "T: any\nU: {dict: {k: {int: any, primary_key: true}}, extends: T}",
        "T: {a: {id: U}}\nU: {dict: {}, embedded: true}",
        "T: {dict: {}, validators: sound}",
        "T: {dict: {}, read_concern: all, read_preference: secundary}",
        "T: {dict: {}, write_concern: {w: 0, j: true}}",
        "T: {dict: {}, version: 0}",
        "T: {dict: {}, migrations: {2: {unset: a}}}",
        "T: {dict: {}, version: 2, migrations: {2: [{renam: {a: b}}, {call: tidy}]}}",
        "T: {dict: {}, version: 2, migrations: {2: {unset: [_id, __version__]}}}",
        "T: {dict: {}, version: 2, migrations: {2: {rename: {a: a.b}, convert: {a: integer}}}}",
    ];
    insta::assert_snapshot!(show_each(files.map(str::to_owned)));
}

#[test]
fn faults_in_history_options() {
    let files = [
        "T: {a: {str: any, history: hidden}}",
        "T: {a: {str: any, auto: created}}",
        "T: {a: {datetime: any, auto: now}}",
        "T: {a: {datetime: any, auto: created, default: now}}",
        "T: {a: {list: [{str: any, history: masked}]}}",
        "T: {a: {int: any, primary_key: true, history: false}}",
        "T: {a: {dict: {b: {int: any, history: masked}}, traverse: false}}",
        "T: {a: {list: [{dict: {b: {int: any, history: masked}}}], range: all, key: b}}",
        "T: {dict: {}, retain: 30}",
        "T: {dict: {}, retain: {days: -1, versions: 0, weeks: 2}}",
        "T: {dict: {}, embedded: true, retain: {days: 1}}",
        "T: any\nU: {dict: {}, renamed_from: T}",
    ];
    insta::assert_snapshot!(show_each(files.map(str::to_owned)));
}

#[test]
fn faults_in_indexes() {
    let many: String = (0..32)
        .map(|number| format!("\n  f{number}: {{int: any, index: unique}}"))
        .collect();
    let files = [
        "T: {dict: {name: str}, indexes: [{keys: {nmae: 1}}]}",
        "T: {dict: {a: str}, indexes: [{keys: {a: up}, uniqe: true}]}",
        "T: {dict: {a: str}, indexes: [{keys: {}}]}",
        "T: {dict: {a: str}, indexes: {a: 1}}",
        "T: {dict: {a: str}, embedded: true, indexes: []}",
        "T: {dict: {}, extra: {int: any, index: true}}",
        "T: {a.b: {int: any, index: true}}",
        "T: {a: {list: [str], range: all, index: unique}}",
        "T: {a: {geo: Point, index: unique}}",
        &format!("T:{many}"),
    ];
    insta::assert_snapshot!(show_each(files.map(str::to_owned)));
}

#[test]
fn faults_in_the_options_of_indexes() {
    let indexes = [
        "{keys: {a: 1}, collation: en}",
        "{keys: {a: 1}, collation: {strength: 2}}",
        "{keys: {a: 1}, collation: {locale: english}}",
        "{keys: {a: 1}, collation: {locale: en, strength: 5}}",
        "{keys: {a: 1}, collation: {locale: en, caseLevel: true}}",
        "{keys: {_id: 1}, collation: {locale: en}}",
        "{keys: {a: 1}, where: a}",
        "{keys: {a: 1}, where: {nn: 1}}",
        "{keys: {a: 1}, where: {n: one}}",
        "{keys: {a: 1}, where: {at: {$gt: soon}}}",
        "{keys: {a: 1}, where: {n: {$ne: 1}}}",
        "{keys: {a: 1}, where: {n: {$exists: false}}}",
        "{keys: {a: 1}, where: {n: {$in: 1}}}",
        "{keys: {a: 1}, where: {a: {$type: strin}}}",
        "{keys: {a: 1}, where: {$nor: [{n: 1}]}}",
        "{keys: {a: 1}, where: {$or: []}}",
        "{keys: {a: 1}, where: {$or: [{$and: [{n: 1}]}]}}",
        "{keys: {a: text}, unique: true}",
        "{keys: {a: text}, collation: {locale: en}}",
        "{keys: {a: text, n: 1, b: text}}",
        "{keys: {a: text, n: 2dsphere}}",
        "{keys: {a: text}}, {keys: {b: text}}",
    ];
    let fields = "{a: str, b: str, n: int, at: datetime}";
    let files = indexes.map(|index| format!("T:\n  dict: {fields}\n  indexes: [{index}]"));
    insta::assert_snapshot!(show_each(files));
}

#[test]
fn faults_of_syntax() {
    let yaml = [
        "T:\n  a: {str: any\n  b: int",
        "T:\n\ta: str",
        "T:\n  a: str\n  a: int",
        "T:\n  a: *missing",
        "T:\n  a: !python/object str",
        "T:\n  a: {int: any, max: 9999999999999999999}",
        "T:\n  a: {any: any, default: {$oid: 12}}",
    ];
    let json = [
        "{\"T\": {\n  \"a\": \"str\",\n}}",
        "{\"T\": {\n  \"a\": \"str\", \"a\": \"int\"}}",
        "T: any",
    ];
    let found = yaml
        .map(Schemas::from_yaml)
        .into_iter()
        .chain(json.map(Schemas::from_json));
    insta::assert_snapshot!(
        found
            .map(|loaded| show(&faults(loaded)))
            .collect::<Vec<_>>()
            .join("\n")
    );
}

#[test]
fn one_run_reports_every_fault_in_order() {
    let found = faults(Schemas::from_yaml(
        "A: {x: {int: any, default: a}}\nB: {x: strr, y: {id: C}}",
    ));
    let places: Vec<_> = found.iter().filter_map(|fault| fault.position()).collect();
    assert_eq!(places, [(1, 8), (2, 8), (2, 22)]);
}
