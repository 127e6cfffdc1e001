// Usage: node mongoose_tasks.cjs URL DATA. The same work as benches/speed/odm.rs.
const assert = require("node:assert");
const mongoose = require("mongoose");

const COUNT = 10_000;
const [url, data] = process.argv.slice(2);
const read = (name) => require(`${data}/odm-bench/${name}.json`);
const numbered = (prefix, first, last, type) =>
  Object.fromEntries(Array.from({ length: last - first + 1 }, (_, step) => [prefix + (first + step), type]));
const part = (fields) => new mongoose.Schema(fields, { _id: false });

async function task(name, operation) {
  const start = performance.now();
  for (let number = 0; number < COUNT; number++) assert(await operation(number));
  console.log(`Mongoose\t${name}\t${(performance.now() - start) / 1000}`);
}

async function main() {
  await mongoose.connect(url);
  const smallFields = { ...numbered("field", 1, 7, String), ...numbered("field", 8, 13, Number) };
  const texts = numbered("field", 1, 15, String);
  const keyed = part({ ...texts, unique_field: { type: String, index: true } });
  const Small = mongoose.model("Small", smallFields);
  const Owned = mongoose.model("Owned", { ...smallFields, owner: { type: mongoose.ObjectId, ref: "Small" } });
  const Nested = mongoose.model("Nested", {
    embedded_str_doc_1: keyed,
    ...numbered("embedded_str_doc_", 2, 5, part(texts)),
    embedded_str_doc_array: [keyed],
    ...numbered("embedded_int_doc_", 8, 14, part(numbered("field", 1, 15, Number))),
  });
  await Promise.all([Small.init(), Owned.init(), Nested.init()]);
  const [small, nested] = [read("small_doc"), read("large_doc_nested")];

  await task("create, small", () => Small.create(small));
  let loaded = await Small.find();
  await task("update one field, small", (number) => loaded[number].set("field1", "updated").save());
  const ids = loaded.map((document) => document._id);
  await task("find by id", (number) => Small.findById(ids[number]));

  await Owned.insertMany(ids.map((id) => ({ ...small, _id: id, owner: id })));
  await task("find with its foreign key", async (number) => {
    return (await Owned.findById(ids[number]).populate("owner")).owner.field1;
  });

  await task("create, nested", (number) => {
    nested.embedded_str_doc_1.unique_field = nested.embedded_str_doc_array[0].unique_field = String(number);
    return Nested.create(nested);
  });
  loaded = await Nested.find();
  await task("update one field, nested", (number) => loaded[number].set("embedded_str_doc_1.field1", "updated").save());
  loaded = null;
  for (const [name, path] of [
    ["find by a nested field", "embedded_str_doc_1.unique_field"],
    ["find by a field in a nested list", "embedded_str_doc_array.unique_field"],
  ]) {
    await task(name, (number) => Nested.findOne({ [path]: String(number) }));
  }
  await mongoose.disconnect();
}

main();
