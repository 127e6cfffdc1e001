//! Seeded documents and queries for comparing answers with a real server.
//!
//! Names and values come from small pools, so that queries hit. A few of the queries are invalid on
//! purpose. Each has one right answer, apart from what [`Generator::pipeline`] notes.

use bson::spec::BinarySubtype;
use bson::{Bson, Document, bson, doc};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// The collection that generated `$lookup` stages read.
pub const FOREIGN_COLLECTION: &str = "other";
/// The field that `$addToSet` fills in a pipeline. Its items have no defined order.
pub const UNORDERED_FIELD: &str = "set";

/// The field that `$min` and `$max` fill. Of equal values, such as 1 and 1.0, either may be there.
pub const EXTREME_FIELD: &str = "extreme";

const NAMES: &[&str] = &["a", "b", "c"];
const TEXTS: &[&str] = &["", "a", "A", "ab", "b", "B", "é", "a\nb", "10", "2"];
const DOUBLES: &[f64] = &[
    0.0,
    -0.0,
    1.0,
    2.0,
    2.5,
    -1.5,
    0.1,
    1e18,
    1e300,
    f64::NAN,
    f64::INFINITY,
    f64::NEG_INFINITY,
];
const LONGS: &[i64] = &[0, 1, 2, -3, 1 << 40, (1 << 53) + 1, i64::MAX, i64::MIN];
const DECIMALS: &[&str] = &[
    "0",
    "-0.00",
    "1",
    "1.00",
    "2.5",
    "0.1",
    "-7E+3",
    "1E-6170",
    "9E+6144",
    "1234567890123456789012345678901.235",
    "NaN",
    "Infinity",
];
const PATTERNS: &[(&str, &str)] = &[
    ("^a", ""),
    ("a", "i"),
    ("^b$", "m"),
    ("a.b", "s"),
    (r"\d+", ""),
    ("^.$", ""),
];
const TYPES: &[&str] = &[
    "number", "int", "double", "decimal", "string", "object", "array", "null", "bool", "regex",
];

pub struct GeneratedUpdate {
    pub filter: Document,
    pub update: Document,
    pub array_filters: Vec<Document>,
}

pub struct Generator {
    rng: StdRng,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Generator {
            rng: StdRng::seed_from_u64(seed),
        }
    }

    fn below(&mut self, limit: i32) -> i32 {
        self.rng.random_range(0..limit)
    }

    fn one_in(&mut self, odds: i32) -> bool {
        self.below(odds) == 0
    }

    fn pick<T: Copy>(&mut self, pool: &[T]) -> T {
        pool[self.rng.random_range(0..pool.len())]
    }

    fn several<T>(
        &mut self,
        least: i32,
        most: i32,
        mut make: impl FnMut(&mut Self) -> T,
    ) -> Vec<T> {
        (0..self.rng.random_range(least..=most))
            .map(|_| make(self))
            .collect()
    }

    fn fields(
        &mut self,
        least: i32,
        most: i32,
        make: impl FnMut(&mut Self) -> (String, Bson),
    ) -> Document {
        self.several(least, most, make).into_iter().collect()
    }

    fn number(&mut self) -> Bson {
        match self.below(12) {
            0 | 1 => self.pick(DOUBLES).into(),
            2 => self.pick(LONGS).into(),
            3 => Bson::Decimal128(self.pick(DECIMALS).parse().unwrap()),
            4 => self.pick(&[-1, 7, i32::MAX, i32::MIN]).into(),
            _ => self.below(4).into(),
        }
    }

    fn regex(&mut self) -> Bson {
        let (pattern, options) = self.pick(PATTERNS);
        bson::Regex {
            pattern: pattern.try_into().unwrap(),
            options: options.try_into().unwrap(),
        }
        .into()
    }

    fn binary(&mut self) -> Bson {
        let bytes = self.several(0, 2, |g| g.below(4) as u8);
        bson::Binary {
            subtype: BinarySubtype::Generic,
            bytes,
        }
        .into()
    }

    fn scalar(&mut self) -> Bson {
        match self.below(40) {
            0..=3 => Bson::Null,
            4..=10 => self.pick(TEXTS).into(),
            11 => self.one_in(2).into(),
            12 => bson::DateTime::from_millis(self.pick(&[-1, 0, 1_000])).into(),
            13 => bson::oid::ObjectId::from_bytes([self.below(2) as u8; 12]).into(),
            14 => self.binary(),
            15 if self.one_in(2) => bson::Timestamp {
                time: 1,
                increment: 1 + self.below(2) as u32,
            }
            .into(),
            15 => self.regex(),
            _ => self.number(),
        }
    }

    fn name(&mut self) -> String {
        if self.one_in(25) {
            self.pick(&["0", "1"])
        } else {
            self.pick(NAMES)
        }
        .into()
    }

    fn nested(&mut self, depth: u32) -> Bson {
        self.fields(0, 3, |g| (g.name(), g.value(depth))).into()
    }

    fn value(&mut self, depth: u32) -> Bson {
        match if depth == 0 { 9 } else { self.below(10) } {
            0 | 1 => self.nested(depth - 1),
            2 | 3 => self.several(0, 3, |g| g.value(depth - 1)).into(),
            4 => self.several(1, 3, |g| g.nested(depth - 1)).into(),
            _ => self.scalar(),
        }
    }

    fn operand(&mut self) -> Bson {
        let depth = self.pick(&[0, 0, 1]);
        self.value(depth)
    }

    /// A document. With `depth` 0 it holds no lists, so that indexes can serve sorts.
    pub fn document(&mut self, id: i32, depth: u32) -> Document {
        let mut document = doc! { "_id": id };
        document.extend(self.fields(1, 6, |g| (g.pick(NAMES).into(), g.value(depth))));
        // Fields of known types, without which most updates would only be refused.
        document.insert("n", self.number());
        if depth > 0 {
            let has_dicts = self.one_in(2);
            document.insert(
                "l",
                self.several(0, 4, |g| {
                    if has_dicts {
                        g.nested(depth - 1)
                    } else {
                        g.operand()
                    }
                }),
            );
        }
        document
    }

    pub fn path(&mut self) -> String {
        let mut path = self.pick(NAMES).to_owned();
        for _ in 0..self.pick(&[0, 0, 0, 0, 1, 1, 1, 2]) {
            path = format!(
                "{path}.{}",
                self.pick(&["a", "b", "c", "a", "b", "c", "0", "1"])
            );
        }
        path
    }

    fn operator(&mut self, depth: u32) -> (String, Bson) {
        let (name, operand) = match self.below(if depth == 0 { 17 } else { 22 }) {
            0..=7 => {
                // Never stored: a pipeline in MongoDB 6.0.5 can turn a stored one into `{"": MinKey}`.
                let bound = match self.below(50) {
                    0 => Bson::MinKey,
                    1 => Bson::MaxKey,
                    _ => self.operand(),
                };
                (
                    self.pick(&["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"]),
                    bound,
                )
            }
            8..=10 => (
                self.pick(&["$in", "$in", "$nin", "$all"]),
                self.several(0, 3, Self::operand).into(),
            ),
            11 => ("$exists", self.one_in(2).into()),
            12 => ("$type", self.several(1, 2, |g| g.pick(TYPES)).into()),
            13 => ("$regex", self.regex()),
            14 => ("$mod", bson!([self.number(), self.below(2)])),
            15 => (
                "$size",
                if self.one_in(8) {
                    self.number()
                } else {
                    self.below(3).into()
                },
            ),
            16 => {
                let mask = match self.below(3) {
                    0 => self.number(),
                    1 => self.binary(),
                    _ => self.several(0, 2, |g| g.pick(&[0, 1, 8, 40, 70])).into(),
                };
                (
                    self.pick(&[
                        "$bitsAllSet",
                        "$bitsAnySet",
                        "$bitsAllClear",
                        "$bitsAnyClear",
                    ]),
                    mask,
                )
            }
            17 => ("$not", self.operators(depth - 1).into()),
            18 => (
                "$all",
                self.several(1, 2, |g| doc! { "$elemMatch": g.item_condition(depth - 1) })
                    .into(),
            ),
            _ => ("$elemMatch", self.item_condition(depth - 1).into()),
        };
        (name.into(), operand)
    }

    fn operators(&mut self, depth: u32) -> Document {
        let most = self.pick(&[1, 1, 2]);
        self.fields(1, most, |g| g.operator(depth))
    }

    fn item_condition(&mut self, depth: u32) -> Document {
        if self.one_in(2) {
            return self.clauses(depth);
        }
        // MongoDB 6.0.5 garbles an `$all` here when it rewrites a pipeline, and then refuses it.
        loop {
            let operators = self.operators(depth);
            if !operators.to_string().contains("$all") {
                return operators;
            }
        }
    }

    fn clauses(&mut self, depth: u32) -> Document {
        let most = self.pick(&[1, 1, 2, 3]);
        self.fields(1, most, |g| match g.below(8) {
            0 if depth > 0 => (
                g.pick(&["$and", "$or", "$nor"]).into(),
                g.several(1, 3, |g| g.clauses(depth - 1)).into(),
            ),
            1 | 2 => (g.path(), g.operand()),
            _ => (g.path(), g.operators(depth).into()),
        })
    }

    pub fn filter(&mut self) -> Document {
        match self.below(20) {
            0 | 1 => doc! {},
            2 => doc! { "_id": { "$in": self.several(0, 3, Self::number) } },
            _ => self.clauses(2),
        }
    }

    /// The keys of an index.
    pub fn index(&mut self) -> Document {
        let most = self.pick(&[1, 2, 3]);
        self.fields(1, most, |g| (g.path(), g.pick(&[1, -1]).into()))
    }

    /// Ends with `_id`, so that there are no ties.
    pub fn sort(&mut self) -> Document {
        let mut sort = if self.one_in(4) {
            doc! {}
        } else {
            self.index()
        };
        sort.insert("_id", self.pick(&[1, -1]));
        sort
    }

    fn flags(&mut self, least: i32) -> Document {
        let keeps = self.one_in(2);
        let mut flags = self.fields(least, 2, |g| match g.below(30) {
            0 => (g.path(), (!keeps).into()),
            1..=3 => (g.path(), bson!({ g.name(): keeps })),
            _ => (g.path(), i32::from(keeps).into()),
        });
        if self.one_in(4) {
            flags.insert("_id", self.below(2));
        }
        flags
    }

    pub fn projection(&mut self) -> Document {
        let mut projection = self.flags(0);
        if self.one_in(3) {
            let start = self.below(5) - 2;
            let slice = if self.one_in(2) {
                start.into()
            } else {
                bson!([start, 1 + self.below(2)])
            };
            projection.insert(self.path(), doc! { "$slice": slice });
        }
        if self.one_in(4) {
            projection.insert(self.name(), doc! { "$elemMatch": self.item_condition(0) });
        }
        projection
    }

    fn push(&mut self) -> Bson {
        let mut push = doc! { "$each": self.several(0, 3, Self::operand) };
        for modifier in ["$position", "$slice"] {
            if self.one_in(3) {
                push.insert(modifier, self.below(7) - 3);
            }
        }
        match self.below(4) {
            0 => push.insert("$sort", self.pick(&[1, -1])),
            1 => push.insert("$sort", self.index()),
            _ => None,
        };
        push.into()
    }

    fn modification(&mut self) -> (&'static str, Bson) {
        match self.below(16) {
            0..=3 => (
                self.pick(&["$set", "$set", "$setOnInsert", "$min", "$max"]),
                self.operand(),
            ),
            4 => ("$unset", 1.into()),
            5..=7 => (self.pick(&["$inc", "$mul"]), self.number()),
            8 => ("$rename", self.path().into()),
            9 => (self.pick(&["$push", "$addToSet", "$pull"]), self.operand()),
            10 | 11 => ("$push", self.push()),
            12 => (
                "$addToSet",
                bson!({ "$each": self.several(0, 3, Self::operand) }),
            ),
            13 => ("$pop", self.pick(&[1, -1]).into()),
            14 => ("$pull", self.item_condition(1).into()),
            _ => ("$pullAll", self.several(0, 3, Self::operand).into()),
        }
    }

    /// Leaves out `$currentDate`, whose answer depends on the clock.
    pub fn update(&mut self) -> GeneratedUpdate {
        let mut filter = if self.one_in(2) {
            doc! {}
        } else {
            self.filter()
        };
        let (mut update, mut array_filters) = (Document::new(), Vec::new());
        for name in ["x", "y", "z"].into_iter().take(self.pick(&[1, 1, 2, 3])) {
            let (operator, operand) = self.modification();
            let (list, tail) = (
                self.pick(&["l", "l", "l", "a"]),
                self.pick(&["", "", ".a", ".b", ".a", ".$[]"]),
            );
            let path = match self.below(12) {
                0 => format!("{list}.$[]{tail}"),
                1 => {
                    let tested = format!("{name}{}", self.pick(&["", "", ".a"]));
                    array_filters.push(doc! { tested: self.operators(0) });
                    format!("{list}.$[{name}]{tail}")
                }
                // MongoDB leaves `$` undefined when several conditions search lists.
                2 => {
                    let tested = format!("{list}{}", self.pick(&["", "", ".a"]));
                    let condition = self.pick(&["$gte", "$lte", "$eq"]);
                    let condition = doc! { condition: self.below(3) };
                    filter = doc! { tested: if self.one_in(2) { doc! { "$elemMatch": condition } } else { condition } };
                    format!("{list}.${tail}")
                }
                3 => format!("{list}.{}", self.pick(&["4", "10", "d"])),
                4..=8 if matches!(operator, "$inc" | "$mul") => "n".into(),
                4..=8 if operator.starts_with("$p") || operator == "$addToSet" => "l".into(),
                _ => self.path(),
            };
            let fields = update
                .entry(operator.to_owned())
                .or_insert_with(|| bson!({}));
            fields.as_document_mut().unwrap().insert(path, operand);
        }
        GeneratedUpdate {
            filter,
            update,
            array_filters,
        }
    }

    fn reference(&mut self) -> String {
        if self.one_in(4) {
            self.pick(&["$n", "$n", "$l", "$l.a"]).into()
        } else {
            format!("${}", self.path())
        }
    }

    fn expression(&mut self, depth: u32) -> Bson {
        match self.below(if depth == 0 { 9 } else { 12 }) {
            0 => bson!({ "$literal": self.operand() }),
            1 => self
                .pick(&["text", "$$ROOT", "$$ROOT.a", "$$REMOVE"])
                .into(),
            9 => self.several(0, 2, |g| g.expression(depth - 1)).into(),
            10 | 11 => self
                .fields(1, 2, |g| (g.name(), g.expression(depth - 1)))
                .into(),
            _ => self.reference().into(),
        }
    }

    fn group(&mut self) -> Document {
        let mut group =
            doc! { "_id": if self.one_in(4) { Bson::Null } else { self.expression(1) } };
        group.extend(self.fields(0, 3, |g| {
            let name = g.pick(NAMES).into();
            match g.pick(&[
                "$sum",
                "$sum",
                "$avg",
                "$min",
                "$max",
                "$first",
                "$last",
                "$push",
                "$addToSet",
                "$count",
            ]) {
                "$count" => (name, bson!({ "$count": {} })),
                "$addToSet" => (
                    UNORDERED_FIELD.into(),
                    bson!({ "$addToSet": g.reference() }),
                ),
                accumulator @ ("$min" | "$max") => (
                    EXTREME_FIELD.into(),
                    bson!({ accumulator: g.expression(0) }),
                ),
                accumulator => (name, bson!({ accumulator: g.expression(0) })),
            }
        }));
        doc! { "$group": group }
    }

    /// Where MongoDB puts a field that one stage drops and another adds back depends on its query
    /// engine, as it does for one that `$lookup` overwrites. So those stages write under `fresh`.
    fn streaming_stage(&mut self, fresh: &str, is_first: bool) -> Document {
        let output = |g: &mut Self| {
            if is_first {
                g.path()
            } else {
                format!("{fresh}.{}", g.path())
            }
        };
        match self.below(11) {
            0 => doc! { "$match": self.filter() },
            1 => doc! { "$project": self.flags(1) },
            2 => {
                let computed = self.fields(1, 3, |g| {
                    (
                        g.path(),
                        if g.one_in(3) {
                            1.into()
                        } else {
                            g.expression(1)
                        },
                    )
                });
                doc! { "$project": computed }
            }
            3 | 4 => doc! { "$addFields": self.fields(1, 2, |g| (output(g), g.expression(1))) },
            5 => doc! { "$unset": self.several(1, 2, Self::path) },
            6 => doc! { "$unwind": self.reference() },
            7 => doc! { "$unwind": {
                "path": self.reference(),
                "preserveNullAndEmptyArrays": self.one_in(2),
                // MongoDB 6.0.5 crashes if this overwrites a parent of `path`.
                "includeArrayIndex": format!("{fresh}{}", self.pick(&["", ".a"])),
            } },
            8 => doc! { self.pick(&["$skip", "$limit"]): 1 + self.below(8) },
            _ => doc! { "$lookup": {
                "from": FOREIGN_COLLECTION,
                "localField": self.path(),
                "foreignField": self.path(),
                "as": format!("{fresh}{}", self.pick(&["", ".a"])),
            } },
        }
    }

    /// The results of one that ends in `$group` have no defined order. Nor has what `$lookup`
    /// finds, unless [`FOREIGN_COLLECTION`] is without indexes, nor have the keys of a document
    /// that went through `$project` and another stage that writes fields.
    pub fn pipeline(&mut self) -> Vec<Document> {
        let mut stages = self.several(0, 1, |g| doc! { "$match": g.filter() });
        // A sort that cannot fail: whether a failure shows depends on how MongoDB reorders the stages.
        let key = self.pick(&["a", "b", "n", "a.b", "l.a"]);
        stages.push(doc! { "$sort": { key: self.pick(&[1, -1]), "_id": 1 } });
        for (place, fresh) in ["d", "e"]
            .into_iter()
            .take(self.pick(&[0, 1, 2]))
            .enumerate()
        {
            stages.push(self.streaming_stage(fresh, place == 0));
        }
        match self.below(10) {
            0..=3 => stages.push(self.group()),
            4 => stages.push(doc! { "$count": "n" }),
            _ => {}
        }
        stages
    }
}
