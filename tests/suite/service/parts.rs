//! Handles on a dict or list inside a document.

use coconut::bson::{Bson, doc};
use coconut::{Step, ViolationCode};

use super::{message_of, violations_of};
use crate::support::{Site, TestResult};

on_every_store!(
    a_part_reads_writes_and_has_a_history,
    a_part_follows_an_item_by_its_key,
    a_part_that_is_not_there_is_an_error
);

const SCHEMAS: &str = "
User: {name: str}
Drawing:
  Shape:
    dict:
      Dimensions: {dict: {Width: int, Height: int}}
      owner: {id: User}
      tags: {list: [str], range: all}
  layers: {list: [{dict: {n: int, name: str}}], range: all, key: n}
  data: any
";

async fn a_part_reads_writes_and_has_a_history(site: Site) -> TestResult {
    let db = site.open(SCHEMAS).await?;
    db.collection("User")?
        .create(doc! { "_id": 1, "name": "Ann" })
        .await?;
    let shape = doc! { "Dimensions": { "Width": 1 }, "owner": 1, "tags": ["a"] };
    let drawings = db.collection("Drawing")?;
    let mut drawing = drawings
        .create(doc! { "Shape": shape, "data": { "a.b": 1 } })
        .await?;

    drawing.at_mut("Shape.Dimensions")?["Width"] = 2.into();
    let mut shape = drawing.at_mut("Shape")?;
    shape.set("Dimensions.Height", 3)?;
    let mut tags = shape.at_mut("tags")?;
    tags.push("b")?;
    tags[0] = "z".into();
    assert_eq!(
        violations_of(tags.push(1)),
        [("Shape.tags.2".into(), ViolationCode::Type)]
    );
    drawing.at_mut("data")?["a.b"] = 2.into();
    drawing.save().await?;

    let drawing = drawings.get(drawing.id()).await?;
    let shape = drawing.at("Shape")?;
    let tags: Vec<_> = shape
        .at("tags")?
        .into_iter()
        .filter_map(Bson::as_str)
        .collect();
    assert_eq!(tags, ["z", "b"]);
    let dimensions = shape.at("Dimensions")?;
    assert_eq!(
        dimensions.entries().collect::<Vec<_>>(),
        [
            (Step::Key("Width".into()), &2.into()),
            (Step::Key("Height".into()), &3.into())
        ]
    );
    assert_eq!(
        (&dimensions["Depth"], &shape.at("tags")?[9]),
        (&Bson::Null, &Bson::Null)
    );
    assert_eq!(drawing["data"], doc! { "a.b": 2 }.into());
    assert_eq!(shape.follow("owner").await?.unwrap()["name"], "Ann".into());

    let widths = dimensions.history("Width").all().await?;
    let widths: Vec<_> = widths.iter().map(|entry| entry.value()).collect();
    assert_eq!(widths, [Some(&2.into()), Some(&1.into())]);
    let newest = dimensions.history("").next().await.unwrap()?;
    assert_eq!(newest.value(), Some(dimensions.value()));
    Ok(())
}

async fn a_part_follows_an_item_by_its_key(site: Site) -> TestResult {
    let drawings = site.open(SCHEMAS).await?.collection("Drawing")?;
    let mut drawing = drawings
        .create(doc! { "layers": [{ "n": 7, "name": "sky" }] })
        .await?;

    drawing
        .at_mut("layers")?
        .insert(0, doc! { "n": 8, "name": "sea" })?;
    drawing.at_mut("layers.@7")?["name"] = "night".into();
    drawing.at_mut("layers")?["@8"] = doc! { "n": 8, "name": "lake" }.into();
    drawing.save().await?;

    let layers = drawing.at("layers")?;
    assert_eq!(
        (&layers["@7"], layers.get::<String>("0.name")?),
        (&layers[1], "lake".into())
    );
    let names = layers.at("@7")?.history("name").all().await?;
    let names: Vec<_> = names
        .iter()
        .filter_map(|entry| entry.value()?.as_str())
        .collect();
    assert_eq!(names, ["night", "sky"]);
    assert!(message_of(drawing.at("layers.@9")).contains('9'));
    Ok(())
}

async fn a_part_that_is_not_there_is_an_error(site: Site) -> TestResult {
    let drawings = site.open(SCHEMAS).await?.collection("Drawing")?;
    let mut drawing = drawings
        .create(doc! { "Shape": { "tags": ["a"] }, "data": 1 })
        .await?;
    assert!(message_of(drawing.at("data")).ends_with("it is int"));
    assert!(message_of(drawing.at("Shape.Dimensions")).ends_with("it is absent"));

    drawing.at_mut("Shape.tags")?[0] = "b".into();
    drawing.at_mut("Shape.tags")?[5] = "c".into();
    assert_eq!(
        message_of(drawing.save().await),
        "cannot set `Shape.tags.5` of Drawing: there is no such item"
    );
    drawing.save().await?;
    assert_eq!(drawing.get::<Vec<String>>("Shape.tags")?, ["b"]);

    drawing.at_mut("Shape")?["colour"] = "red".into();
    let unknown = [("Shape.colour".into(), ViolationCode::UnknownKey)];
    assert_eq!(violations_of(drawing.save().await), unknown);
    Ok(())
}
