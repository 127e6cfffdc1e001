# A small shop, to show most of the language. docs/schemas.md is the reference.

# An embedded type has no collection and no `_id`. It lives inside other documents.
Address:
  embedded: true
  dict:
    # `required`, `nullable` and `blank` each rule out one thing: absent, null and "".
    street: &text {str: any, required: true, nullable: false, blank: false, max_length: 200}
    city: *text                               # A YAML alias repeats a schema.
    country: {str: any, pattern: '^[A-Z]{2}$', description: An ISO 3166 code.}
    location: {geo: Point}                    # A bare [longitude, latitude] becomes GeoJSON.

Customer:
  collection: shop_customers
  dict:
    name: *text
    # Uniqueness ignores absent and null values, so many customers may have no email.
    email: {str: any, format: email, index: unique}
    addresses: {list: [{embed: Address}], range: all, max_length: 10, default: []}
    joined: {datetime: any, default: now, immutable: true}
    # Not checked inside, and revised as one value.
    preferences: {dict: any, traverse: false}
  # Version 1 called the email `mail`.
  version: 2
  migrations:
    2:
      - rename: {mail: email}

Product:
  collection: shop_products
  dict:
    # Stored as `_id`, so a reference to a product holds its SKU.
    sku: {str: any, primary_key: true, pattern: '^[A-Z]{3}-[0-9]{3}$'}
    title: *text
    price: {decimal: any, required: true, nullable: false, min: 0}    # Give it as text: "4.50".
    stock: {int: any, nullable: false, min: 0, default: 0}
    tags: {list: [{str: any, nullable: false}], range: all, index: true, default: []}
    # No fixed fields, and any others whose values fit: a typed map.
    attributes: {dict: {}, extra: {one_of: [str, int, bool]}}
    photo: image

# A child has its parent's fields and collection. `_cls` marks its documents.
Ebook:
  extends: Product
  final: true
  dict:
    format: {str: any, choices: [epub, pdf], default: epub}
    download: file

OrderLine:
  embedded: true
  dict:
    # A product cannot be deleted while an order lists it.
    product: {id: Product, required: true, nullable: false, on_delete: deny}
    # Programs say `quantity`; the store has the shorter key.
    quantity: {int: any, nullable: false, min: 1, default: 1, stored_as: qty}
    price: {decimal: any, required: true, nullable: false, min: 0}

Order:
  collection: shop_orders
  dict:
    # An order outlives its customer.
    customer: {id: Customer, required: true, on_delete: nullify}
    token: {uuid: any, default: new, immutable: true, index: unique}
    placed: {datetime: any, default: now, immutable: true}
    status: {str: any, nullable: false, choices: [open, paid, shipped, cancelled], default: open}
    lines: {list: [{embed: OrderLine, nullable: false}], range: all, required: true, min_length: 1}
    ship_to: {embed: Address}
  indexes:
    - keys: {customer: 1, placed: -1}         # A customer's orders, newest first.
    - keys: {ship_to.location: 2dsphere}
  write_concern: majority                     # The embedded store ignores this.
