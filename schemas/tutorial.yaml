# The types of the tutorial. docs/schemas.md describes the language.

Person:                              # The short form: every key is a field's name.
  name: {str: any, index: unique}
  age: {int: any}
  referer: {id: Person}              # Stores the other person's `_id`.

Drawing:                             # The full form: fields go under `dict`, options beside it.
  dict:
    owner: {id: any}                 # Any type will do, so this stores a DBRef.
    tags: {list: [{str: any}], range: all, default: []}
    Shape:
      dict:
        Dimensions: {dict: {Width: int, Height: int}}    # `int` is short for {int: any}.
  collection: drawings

Note: any                            # No constraints.
