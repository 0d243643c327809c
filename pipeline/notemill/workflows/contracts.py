"""The published contracts in `schemas/`, and the reference tables of the docs.

After changing a column or a recipe key, run `python -m notemill.workflows.contracts` from the repository's root.
"""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from notemill.corpus import schema
from notemill.corpus.manifest import Manifest
from notemill.dsp.augment import AugmentSettings
from notemill.dsp.features import FEATURE_SETS
from notemill.sources import SOURCE_KINDS
from notemill.sources.base import SourceSettings
from notemill.workflows.recipe import BootstrapSettings, Recipe, source_type

_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
_SECTION = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def contract_files(root: Path) -> dict[Path, str]:
    """What each generated file under `root` should hold."""
    schemas = {"tables": _tables(), "manifest": _DIALECT | Manifest.model_json_schema(), "recipe": _recipe()}
    files = {
        root / "schemas" / f"{name}.json": json.dumps(each, indent=2, ensure_ascii=False) + "\n"
        for name, each in schemas.items()
    }
    tables = _markdown_tables()
    for page in (root / "docs" / "recipe.md", root / "docs" / "corpus.md"):
        files[page] = _SECTION.sub(lambda match: match[1] + tables[match[2]] + match[3], page.read_text("utf-8"))
    return files


def _tables() -> dict[str, Any]:
    def described(field: Any) -> dict[str, str]:
        notes = {key.decode(): value.decode() for key, value in field.metadata.items()}
        return {"name": field.name, "type": str(field.type).replace("element: ", ""), **notes}

    tables = {name: list(map(described, columns)) for name, columns in schema.table_schemas([]).items()}
    features = [described(schema.feature_column(name)) for name in FEATURE_SETS]
    return {"format_version": schema.FORMAT_VERSION, "tables": tables, "feature_columns": features}


def _recipe() -> dict[str, Any]:
    kinds = {kind: source_type(kind).settings_type for kind in SOURCE_KINDS}
    models: list[type[BaseModel]] = [Recipe, *kinds.values()]
    _references, whole = models_json_schema([(model, "validation") for model in models])
    definitions = whole["$defs"]
    recipe = definitions.pop("Recipe")
    del definitions["SourceSettings"]
    for kind, model in kinds.items():
        definitions[model.__name__]["properties"]["kind"]["const"] = kind
    for table in (recipe, *definitions.values()):
        for key, value in table["properties"].items():
            options = value.get("anyOf", [value])
            # One value may stand for a list of one.
            if items := [each["items"] for each in options if each.get("type") == "array" and "maxItems" not in each]:
                table["properties"][key] = {"description": value.pop("description", ""), "anyOf": [*options, *items]}
    keys = recipe["properties"]
    keys["sources"]["additionalProperties"] = {"oneOf": [{"$ref": f"#/$defs/{m.__name__}"} for m in kinds.values()]}
    keys["augment"]["anyOf"] = [{"$ref": keys["augment"].pop("$ref")}, {"type": "boolean"}]
    return _DIALECT | recipe | {"$defs": definitions}


def _markdown_tables() -> dict[str, str]:
    contract = _tables()
    columns = contract["tables"] | {"features": contract["feature_columns"]}
    tables = {
        name: _markdown(
            ("Column", "Type", "Unit", "Meaning"),
            [(f"`{c['name']}`", f"`{c['type']}`", c["unit"], c["meaning"]) for c in rows],
        )
        for name, rows in columns.items()
    }
    shared: dict[str, type[BaseModel]] = {
        "recipe": Recipe,
        "augment": AugmentSettings,
        "bootstrap": BootstrapSettings,
        "source": SourceSettings,
    }
    tables |= {name: _keys_table(model, ()) for name, model in shared.items()}
    return tables | {
        kind: _keys_table(source_type(kind).settings_type, SourceSettings.model_fields) for kind in SOURCE_KINDS
    }


def _keys_table(model: type[BaseModel], inherited: Any) -> str:
    rows = []
    for key, field in model.model_fields.items():
        if key not in inherited:
            has_default = field.default_factory is None and not field.is_required() and field.default is not None
            default = f"`{json.dumps(field.default)}`" if has_default else "required" if field.is_required() else ""
            rows.append((f"`{key}`", default, " ".join((field.description or "").split())))
    return _markdown(("Key", "Default", "Meaning"), rows)


def _markdown(header: tuple[str, ...], rows: list[Any]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


if __name__ == "__main__":
    for file, text in contract_files(Path.cwd()).items():
        file.write_text(text, "utf-8")
