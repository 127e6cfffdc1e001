//! Documents whose `_cls` has the names of the type's ancestors in it.

use coconut::bson::doc;

use crate::support::{Site, TestResult};

on_every_store!(a_dotted_class_name_is_its_last_type);

const ANIMALS: &str = "
Animal: {_id: int, name: str}
Dog: {extends: Animal, dict: {breed: str}}
Hound: {extends: Dog, dict: {quarry: str}}
Cat: {extends: Animal, dict: {lives: int}}";

async fn a_dotted_class_name_is_its_last_type(site: Site) -> TestResult {
    let db = site.open(ANIMALS).await?;
    let animals = db.collection("Animal")?;
    let classes = ["Animal.Dog.Hound", "Hound", "Animal.Dog", "Animal.Cat"];
    let documents = classes
        .iter()
        .zip(1..)
        .map(|(class, id)| doc! { "_id": id, "_cls": *class });
    animals.create_many(documents).await?;

    let hounds = db.collection("Hound")?;
    assert_eq!(hounds.all().count().await?, 2);
    assert_eq!(db.collection("Dog")?.all().count().await?, 3);
    assert!(hounds.get(4).await.is_err());

    // It is checked as a hound, and keeps the name by which the other program finds it.
    let saved = hounds.modify(1, |hound| hound.set("quarry", "fox")).await?;
    assert_eq!(saved.get::<String>("_cls")?, "Animal.Dog.Hound");
    let numbered = doc! { "$set": { "quarry": [1] } };
    assert!(
        animals
            .update_one(doc! { "_id": 1 }, numbered)
            .await
            .is_err()
    );

    let stranger = doc! { "_id": 5, "_cls": "Animal.Cat.Hound" };
    assert!(animals.create(stranger).await.is_err());
    Ok(())
}
