//! Whole pipelines of the kinds that people write, with results worked out apart from the code.

use coconut::bson::doc;
use coconut::{Collection, Database};

use super::{assert_gives, many};
use crate::support::{Site, TestResult};

on_every_store!(
    totals_by_month_in_a_time_zone,
    facets_of_a_catalogue,
    a_join_on_two_fields,
    a_chain_of_command,
    energy_and_changes_of_state,
    text_is_cleaned_and_converted,
    lists_are_pivoted,
    a_large_join_is_the_same_with_an_index_and_without,
);

async fn filled(db: &Database, name: &str, documents: &str) -> TestResult<Collection> {
    let collection = db.collection(name)?;
    collection.create_many(many(documents)).await?;
    Ok(collection)
}

async fn rows(site: &Site, documents: &str) -> TestResult<Collection> {
    filled(&site.open("Row: any").await?, "Row", documents).await
}

async fn totals_by_month_in_a_time_zone(site: Site) -> TestResult {
    let sales = "[{at: ISODate('2024-01-31T22:30:00Z'), lines: [{price: NumberDecimal('1.10'), n: 3}]},
                  {at: ISODate('2024-01-31T23:30:00Z'), lines: [{price: NumberDecimal('2.25'), n: 2}, {price: NumberDecimal('0.10'), n: 1}]}]";
    let pipeline = "[{$unwind: '$lines'},
        {$group: {_id: {$dateToString: {date: '$at', format: '%Y-%m', timezone: 'Europe/Oslo'}},
                  sum: {$sum: {$multiply: ['$lines.price', '$lines.n']}},
                  most: {$top: {sortBy: {'lines.n': -1}, output: '$lines.n'}}}},
        {$sort: {_id: 1}}]";
    let expected = "[{_id: '2024-01', sum: NumberDecimal('3.30'), most: 3}, {_id: '2024-02', sum: NumberDecimal('4.60'), most: 2}]";
    assert_gives(&rows(&site, sales).await?, pipeline, expected).await
}

async fn facets_of_a_catalogue(site: Site) -> TestResult {
    let goods =
        "[{price: 4, tags: ['a', 'b']}, {price: 15, tags: ['a']}, {price: 18}, {price: 900}]";
    let pipeline = "[{$facet: {
        tags: [{$unwind: '$tags'}, {$sortByCount: '$tags'}],
        bands: [{$bucket: {groupBy: '$price', boundaries: [0, 10, 100], default: 'dear'}}],
        halves: [{$bucketAuto: {groupBy: '$price', buckets: 2}}],
        some: [{$sample: {size: 3}}, {$group: {_id: '$price'}}, {$count: 'n'}]}}]";
    let expected = "[{tags: [{_id: 'a', count: 2}, {_id: 'b', count: 1}],
        bands: [{_id: 0, count: 1}, {_id: 10, count: 2}, {_id: 'dear', count: 1}],
        halves: [{_id: {min: 4, max: 18}, count: 2}, {_id: {min: 18, max: 900}, count: 2}],
        some: [{n: 3}]}]";
    assert_gives(&rows(&site, goods).await?, pipeline, expected).await
}

async fn a_join_on_two_fields(site: Site) -> TestResult {
    let db = site.open("{Part: any, Use: any}").await?;
    let parts = "[{_id: 1, name: 'bolt', size: 4}, {_id: 2, name: 'bolt', size: 6}, {_id: 3, name: 'nut', size: 4}]";
    let uses = "[{part: 'bolt', size: 4, n: 2}, {part: 'bolt', size: 4, n: 5}, {part: 'nut', size: 6, n: 1}, {part: 'bolt', size: 6, n: 9}]";
    drop(filled(&db, "Use", uses).await?);

    let pipeline =
        "[{$lookup: {from: 'Use', let: {name: '$name', size: '$size'}, as: 'uses', pipeline: [
            {$match: {$expr: {$and: [{$eq: ['$part', '$$name']}, {$eq: ['$size', '$$size']}]}}}]}},
        {$project: {used: {$sum: '$uses.n'}}}, {$sort: {_id: 1}}]";
    let expected = "[{_id: 1, used: 7}, {_id: 2, used: 9}, {_id: 3, used: 0}]";
    assert_gives(&filled(&db, "Part", parts).await?, pipeline, expected).await
}

async fn a_chain_of_command(site: Site) -> TestResult {
    let staff = "[{_id: 'a', boss: 'c'}, {_id: 'b', boss: 'a'}, {_id: 'c', boss: 'b'}, {_id: 'd', boss: 'c'}]";
    let pipeline = "[{$match: {_id: 'd'}},
        {$graphLookup: {from: 'Row', startWith: '$boss', connectFromField: 'boss', connectToField: '_id', depthField: 'up', as: 'above'}},
        {$unwind: '$above'}, {$sort: {'above.up': 1}}, {$replaceWith: {_id: '$above._id'}}]";
    let expected = "[{_id: 'c'}, {_id: 'b'}, {_id: 'a'}]";
    assert_gives(&rows(&site, staff).await?, pipeline, expected).await
}

async fn energy_and_changes_of_state(site: Site) -> TestResult {
    let readings = "[{_id: 1, at: ISODate('2024-01-01T10:00:00Z'), kw: 2, on: true},
                     {_id: 2, at: ISODate('2024-01-01T10:30:00Z'), kw: 6, on: true},
                     {_id: 3, at: ISODate('2024-01-01T11:30:00Z'), kw: 0, on: false}]";
    let pipeline = "[{$setWindowFields: {sortBy: {at: 1}, output: {
            kwh: {$integral: {input: '$kw', unit: 'hour'}, window: {range: [-1, 'current'], unit: 'hour'}},
            was: {$shift: {output: '$on', by: -1}}}}},
        {$project: {kwh: {$round: ['$kwh', 3]}, changed: {$ne: ['$on', '$was']}}}]";
    let expected = "[{_id: 1, kwh: 0.0, changed: true}, {_id: 2, kwh: 2.0, changed: false}, {_id: 3, kwh: 3.0, changed: true}]";
    assert_gives(&rows(&site, readings).await?, pipeline, expected).await
}

async fn text_is_cleaned_and_converted(site: Site) -> TestResult {
    let cards = "[{_id: 1, name: ' ann LEE ', card: '1234567890', sum: '12.50', day: '03/04/2021', n: 'x'}]";
    let pipeline = r"[{$project: {
        name: {$toUpper: {$getField: {field: 'match', input: {$regexFind: {input: {$trim: {input: '$name'}}, regex: /\S+$/}}}}},
        card: {$concat: ['******', {$substrCP: ['$card', 6, 4]}]},
        sum: {$toDecimal: '$sum'},
        day: {$dateFromString: {dateString: '$day', format: '%d/%m/%Y'}},
        n: {$convert: {input: '$n', to: 'int', onError: '$$REMOVE'}}}}]";
    let expected = "[{_id: 1, name: 'LEE', card: '******7890', sum: NumberDecimal('12.50'), day: ISODate('2021-04-03T00:00:00Z')}]";
    assert_gives(&rows(&site, cards).await?, pipeline, expected).await
}

async fn lists_are_pivoted(site: Site) -> TestResult {
    let log = "[{_id: 1, items: [{k: 'x', n: 1}, {k: 'y', n: 2}, {k: 'x', n: 4}, {k: 'z', n: 8, secret: true}]}]";
    let pipeline = "[{$redact: {$cond: ['$secret', '$$PRUNE', '$$DESCEND']}},
        {$replaceWith: {$arrayToObject: {$map: {input: {$setUnion: '$items.k'}, as: 'k', in: {k: '$$k', v: {$reduce: {
            input: {$filter: {input: '$items', cond: {$eq: ['$$this.k', '$$k']}}},
            initialValue: 0, in: {$add: ['$$value', '$$this.n']}}}}}}}}]";
    assert_gives(&rows(&site, log).await?, pipeline, "[{x: 5, y: 2}]").await
}

/// On the file an indexed join turns from the index to a table partway.
async fn a_large_join_is_the_same_with_an_index_and_without(site: Site) -> TestResult {
    let db = site
        .open("{Plain: {_id: int, k: int}, Indexed: {_id: int, k: {int: any, index: true}}}")
        .await?;
    for name in ["Plain", "Indexed"] {
        let rows = db.collection(name)?;
        rows.create_many((0..151).map(|id| doc! { "_id": id, "k": id % 50 }))
            .await?;
        rows.delete(150).await?;

        let pipeline = format!(
            "[{{$lookup: {{from: '{name}', localField: 'k', foreignField: 'k', as: 'same'}}}},
              {{$sortByCount: {{$subtract: [{{$sum: '$same._id'}}, {{$multiply: ['$k', 3]}}]}}}}]"
        );
        assert_gives(&rows, &pipeline, "[{_id: 150, count: 150}]").await?;
    }
    Ok(())
}
