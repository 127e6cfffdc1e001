"""Usage: python mongoengine_tasks.py URL DATA. The same work as benches/speed/odm.rs."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mongoengine as odm

COUNT: int = 10_000


def numbered(prefix: str, first: int, last: int, field: Callable[[], Any]) -> dict[str, Any]:
    return {f"{prefix}{number}": field() for number in range(first, last + 1)}


def small_fields() -> dict[str, Any]:
    return numbered("field", 1, 7, odm.StringField) | numbered("field", 8, 13, odm.IntField)


def nested_fields() -> dict[str, Any]:
    def part(name: str, field: Callable[[], Any], **more: Any) -> type:
        return type(name, (odm.EmbeddedDocument,), numbered("field", 1, 15, field) | more)

    keyed = part("Keyed", odm.StringField, unique_field=odm.StringField())
    texts, numbers = part("Texts", odm.StringField), part("Numbers", odm.IntField)
    return {
        "embedded_str_doc_1": odm.EmbeddedDocumentField(keyed),
        **numbered("embedded_str_doc_", 2, 5, lambda: odm.EmbeddedDocumentField(texts)),
        "embedded_str_doc_array": odm.EmbeddedDocumentListField(keyed),
        **numbered("embedded_int_doc_", 8, 14, lambda: odm.EmbeddedDocumentField(numbers)),
        "meta": {
            "indexes": ["embedded_str_doc_1.unique_field", "embedded_str_doc_array.unique_field"],
        },
    }


def task(name: str, operation: Callable[[int], object]) -> None:
    start = time.perf_counter()
    for number in range(COUNT):
        if operation(number) is None:
            raise LookupError(name)
    print(f"MongoEngine\t{name}\t{time.perf_counter() - start}", flush=True)


def main(url: str, data: str) -> None:
    odm.connect(host=url, uuidRepresentation="standard")
    smalls: Any = type("Small", (odm.Document,), small_fields())
    owned: Any = type("Owned", (odm.Document,), small_fields() | {"owner": odm.ReferenceField(smalls)})
    nesteds: Any = type("Nested", (odm.Document,), nested_fields())
    nesteds.ensure_indexes()
    small, nested = (
        json.loads(Path(data, "odm-bench", f"{name}.json").read_text()) for name in ("small_doc", "large_doc_nested")
    )

    def update(document: Any, holder: Any) -> object:
        holder.field1 = "updated"
        return document.save()

    def create_nested(number: int) -> object:
        for holder in (nested["embedded_str_doc_1"], nested["embedded_str_doc_array"][0]):
            holder["unique_field"] = str(number)
        return nesteds(**nested).save()

    task("create, small", lambda _: smalls(**small).save())
    loaded = list(smalls.objects)
    task("update one field, small", lambda number: update(loaded[number], loaded[number]))
    ids = [document.id for document in loaded]
    task("find by id", lambda number: smalls.objects(id=ids[number]).first())

    owned.objects.insert([owned(id=key, owner=key, **small) for key in ids], load_bulk=False)
    task("find with its foreign key", lambda number: owned.objects(id=ids[number]).first().owner.field1)

    task("create, nested", create_nested)
    loaded = list(nesteds.objects)
    task("update one field, nested", lambda number: update(loaded[number], loaded[number].embedded_str_doc_1))
    loaded.clear()
    for name, path in (
        ("find by a nested field", "embedded_str_doc_1__unique_field"),
        ("find by a field in a nested list", "embedded_str_doc_array__unique_field"),
    ):
        task(name, lambda number: nesteds.objects(**{path: str(number)}).first())


if __name__ == "__main__":
    main(*sys.argv[1:])
