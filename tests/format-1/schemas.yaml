Person:
  dict:
    name: {str: any, index: unique}
    email: str
    age: {int: any, index: true}
    tags: {list: [str], range: all, index: true}
    passport: str
    photo: file
    friend: {id: Person}
  version: 2
  migrations: {2: [{rename: {mail: email}}]}
Note: any
