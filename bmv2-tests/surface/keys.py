"""The keys of the three kinds of file, read from the schemas. Other tests check those schemas."""

import json

from harness import ROOT

from . import table

INTRODUCTION = """# File keys

[Policies](policy.md), [fabrics](fabric.md) and [scenarios](scenario.md) have pages
that explain these, and [How files are read](files.md#values) has the spellings of each kind of
value. `[]` is an item of a list, and `*` a name of your own.
"""
KINDS = ["policy", "fabric", "scenario"]
VALUES = {"address", "dscp", "fraction", "mac", "name", "names", "path", "policy", "queue", "rate"}
VALUES |= {"size", "time"}


def forms(schema, definitions):
    """Yields each form that a value may take. A named kind of value is given by its name."""
    name = schema.get("$ref", "").rpartition("/")[2]
    if name in VALUES:
        yield name
    elif name not in ("", "digits"):
        yield from forms(definitions[name], definitions)
    elif "anyOf" in schema and "properties" not in schema:
        yield from (form for one in schema["anyOf"] for form in forms(one, definitions))
    elif "items" in schema:
        yield from ("[]", *forms(schema["items"], definitions))
    elif "enum" in schema:
        yield from (f"`{word}`" for word in schema["enum"])
    elif "properties" in schema or "additionalProperties" in schema:
        yield schema
    elif not name and "pattern" not in schema:
        bounds = [schema[end] for end in ("minimum", "maximum") if end in schema]
        plain = schema["type"] if isinstance(schema["type"], str) else "string"
        yield f"{bounds[0]} to {bounds[1]}" if len(bounds) == 2 else plain


def walk(mapping, definitions, path=""):
    for key, schema in (
        mapping.get("properties") or {"*": mapping["additionalProperties"]}
    ).items():
        found = list(forms(schema, definitions))
        place = f"{path}{key}{'[]' * ('[]' in found)}"
        takes = [form for form in found if isinstance(form, str) and form != "[]"]
        if key != "*":
            is_required = key in mapping.get("required", [])
            yield place, list(dict.fromkeys(takes)), is_required, schema["description"]
        if inner := next((form for form in found if isinstance(form, dict)), None):
            yield from walk(inner, definitions, f"{place}.")


def keys(kind):
    schema = json.loads((ROOT / f"schemas/{kind}.schema.json").read_text())
    return walk(schema, schema["definitions"])


def facts():
    for kind in KINDS:
        for place, takes, is_required, _ in keys(kind):
            yield from (f"{kind} {place} takes {one}" for one in takes or ["keys"])
            if not is_required:
                yield f"{kind} {place} is optional"


def page():
    parts = [INTRODUCTION]
    for kind in KINDS:
        rows = [
            (f"`{place}`", ", ".join(takes), "Required. " * is_required + meaning)
            for place, takes, is_required, meaning in keys(kind)
        ]
        parts += [f"## {kind.title()}\n", table(["Key", "Takes", "Meaning"], rows)]
    return "\n".join(parts)
