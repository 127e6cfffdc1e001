//! `$expr`, computed projections and `let`.

use coconut::bson::doc;
use coconut::{Collation, Collection, Error};

use super::{failure, many, one};
use crate::support::{Site, TestResult};

on_every_store!(
    a_filter_compares_fields,
    a_projection_computes_and_saving_leaves_that_out,
    a_positional_projection_keeps_the_matched_item,
    variables_are_data_and_inner_ones_hide_them,
);

async fn budgets(site: &Site) -> TestResult<Collection> {
    let yaml = "Budget: {_id: int, name: str, limit: int, spent: {int: any, index: true}, months: {list: [int], range: all}}";
    let budgets = site.open(yaml).await?.collection("Budget")?;
    budgets
        .create_many(many(
            "[{_id: 1, name: 'Food', limit: 10, spent: 12, months: [3, 4, 5]},
              {_id: 2, name: 'Rent', limit: 50, spent: 50, months: [50]},
              {_id: 3, name: 'Toys', limit: 1, spent: 9, months: [9]}]",
        ))
        .await?;
    budgets.delete(3).await?;
    Ok(budgets)
}

async fn a_filter_compares_fields(site: Site) -> TestResult {
    let budgets = budgets(&site).await?;
    let over = one("{$expr: {$gt: ['$spent', '$limit']}}");
    assert_eq!(
        budgets.find(over.clone()).distinct("_id").await?,
        [1.into()]
    );

    let named = budgets.find(one("{$expr: {$eq: ['$name', 'RENT']}}"));
    assert_eq!(named.clone().count().await?, 0);
    let without_case = named.collation(Collation::case_insensitive());
    assert_eq!(without_case.count().await?, 1);

    assert_eq!(budgets.delete_many(over).await?.written, 1);
    assert_eq!(budgets.all().distinct("_id").await?, [2.into()]);
    Ok(())
}

async fn a_projection_computes_and_saving_leaves_that_out(site: Site) -> TestResult {
    let budgets = budgets(&site).await?;
    let shape = one("{name: 1, left: {$subtract: ['$limit', '$spent']}, limit: {$literal: 0}}");
    let mut food = budgets.find(doc! { "_id": 1 }).project(shape).one().await?;
    assert_eq!(
        food.to_document()?,
        one("{_id: 1, name: 'Food', left: -2, limit: 0}")
    );

    food.set("name", "Meals")?;
    food.save().await?;
    assert_eq!(
        budgets.get(1).await?.to_document()?,
        one("{_id: 1, name: 'Meals', limit: 10, spent: 12, months: [3, 4, 5]}")
    );
    Ok(())
}

async fn a_positional_projection_keeps_the_matched_item(site: Site) -> TestResult {
    let budgets = budgets(&site).await?;
    let query = budgets.find(one("{_id: 1, months: {$gt: 3}}"));
    let mut food = query.project(doc! { "months.$": 1 }).one().await?;
    assert_eq!(food.to_document()?, one("{_id: 1, months: [4]}"));

    food.set("months.0", 7)?;
    failure(food.save().await, "not loaded whole");
    Ok(())
}

async fn variables_are_data_and_inner_ones_hide_them(site: Site) -> TestResult {
    let budgets = budgets(&site).await?;
    let variables = one("{least: {$add: [10, 10]}, text: {$literal: '$name'}}");
    let large = budgets.find(one("{$expr: {$gt: ['$spent', '$$least']}}"));
    let found = large.clone().let_vars(variables.clone());
    assert_eq!(found.distinct("_id").await?, [2.into()]);
    failure(large.await, "least");

    let pipeline = many(
        "[{$match: {_id: 1, name: {$ne: '$$text'}}},
          {$project: {text: '$$text', sums: {$map: {input: '$months', as: 'text', in: {$add: ['$$text', '$$least']}}}}}]",
    );
    assert_eq!(
        budgets.aggregate_with(pipeline, variables).all().await?,
        many("[{_id: 1, text: '$name', sums: [23, 24, 25]}]")
    );

    for (variables, text) in [
        ("{Big: 1}", "lowercase"),
        ("{a: '$name'}", "cannot read the fields"),
        ("{a: {$function: {}}}", "JavaScript"),
    ] {
        let outcome = budgets.all().let_vars(one(variables)).await;
        assert!(matches!(failure(outcome, text), Error::Usage(_)));
    }
    Ok(())
}
