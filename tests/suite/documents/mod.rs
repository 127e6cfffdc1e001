//! One document at a time.

mod editing;
mod history;
mod indexes;
mod large;
#[cfg(feature = "mongodb")]
mod meddling;
mod model;
mod names;
mod opening;
#[cfg(feature = "mongodb")]
mod protocol;
mod saving;
mod shapes;
mod takeover;

const SCHEMAS: &str = "
Person:
  name: {str: any, index: unique}
  age: {int: any, min: 0}
  visits: long
  seen: datetime
  referer: {id: Person}
Drawing:
  owner: {id: any}
  tags: {list: [str], range: all, default: []}
  data: {list: [{dict: {tags: {list: [str], range: all}, size: int}}], range: all}
  blob: {dict: any, traverse: false}
  Shape: {dict: {Dimensions: {dict: {Width: int, Height: int}}}}
Note: any
";
