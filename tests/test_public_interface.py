"""What users' scripts depend on, against the promises in public_interface.json.

After adding to the interface, run `python tests/test_public_interface.py` to promise that too. It never takes a
promise back.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import os
import subprocess
import sys
import tempfile
import typing
from importlib.util import find_spec
from pathlib import Path

import pytest

import notemill
from notemill.cli.main import COMMANDS
from notemill.corpus.schema import table_schemas
from notemill.dsp.augment import AugmentSettings
from notemill.models import METHODS
from notemill.models.store import estimator_type
from notemill.sources import SOURCE_KINDS
from notemill.workflows.recipe import BootstrapSettings, Recipe, source_type

PROMISES = Path(__file__).with_name("public_interface.json")
DAGS = Path(__file__).parents[1] / "dags"
# Other members of these classes are notemill's own.
MEMBERS = {
    "Corpus": "batches filter hours rejects tracks",
    "Track": "audio duration_s features frame_labels n_frames notes plot roll row track_id",
    "Notes": "confidence of offset_s onset_s part pitch program release_s tied velocity",
    "TiedSVM": "fit hear model_id predict score",
}
DAG_PARAMS = """
import json, runpy, sys
dags = [runpy.run_path(file)[file.removesuffix(".py")]() for file in sys.argv[1:]]
print(json.dumps({f"dag {dag.dag_id}": list(dag.params) for dag in dags}))
"""


def arguments(function):
    """Each argument with its default, and its place if it can be given by place."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return [
        f"{place if each.kind is each.POSITIONAL_OR_KEYWORD else '*'} {each.replace(annotation=each.empty)}"
        for place, each in enumerate(parameters)
    ]


def result_fields(hint):
    """The fields of a result, and of the results inside it."""
    if not dataclasses.is_dataclass(hint):
        return [name for inner in typing.get_args(hint) for name in result_fields(inner)]
    if hint.__name__ in MEMBERS:
        return []
    hints = typing.get_type_hints(hint)
    return [path for name in hints for path in (name, *(f"{name}.{inner}" for inner in result_fields(hints[name])))]


def python():
    found = {"python notemill": sorted(notemill.__all__)}
    for name in notemill.__all__:
        if inspect.isfunction(function := getattr(notemill, name)):
            found[f"python {name}"] = arguments(function)
            if fields := result_fields(typing.get_type_hints(function)["return"]):
                found[f"python {name} gives"] = fields
    for name, members in MEMBERS.items():
        owner = getattr(notemill, name)
        has = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
        found[f"python {name}"] = [member for member in members.split() if member in has]
        for member in found[f"python {name}"]:
            if inspect.isroutine(method := getattr(owner, member, None)):
                found[f"python {name}.{member}"] = arguments(method)
    return found


def command():
    found = {}
    for name in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"notemill.cli.{name}").add_arguments(parser)
        found[f"command {name}"] = words = []
        for place, action in enumerate(parser._actions):
            for flag in action.option_strings or [f"{place} {action.dest}{action.nargs or ''}"]:
                words.append(flag if action.required else f"[{flag}={action.default}]")
                words += [f"{flag} {choice}" for choice in action.choices or ()]
    return found


def recipe():
    tables = {"recipe": Recipe, "recipe augment": AugmentSettings, "recipe bootstrap": BootstrapSettings}
    tables |= {f"recipe source {kind}": source_type(kind).settings_type for kind in SOURCE_KINDS}
    found = {name: list(table.model_fields) for name, table in tables.items()}
    for name, method in METHODS.items():
        for task in method.estimators:
            found[f"recipe train {name} {task}"] = list(inspect.signature(estimator_type(name, task)).parameters)
    return found


def table():
    return {f"table {name}": columns.names for name, columns in table_schemas([]).items()}


def dag():
    files = sorted(file.name for file in DAGS.glob("*.py") if file.name != "notemill_tasks.py")
    with tempfile.TemporaryDirectory() as home:
        call, environment = [sys.executable, "-c", DAG_PARAMS, *files], os.environ | {"AIRFLOW_HOME": home}
        shown = subprocess.run(call, cwd=DAGS, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(shown.stdout.splitlines()[-1])


PARTS = {"python": python, "command": command, "recipe": recipe, "table": table, "dag": dag}


def pairs(interface, part):
    return {(subject, item) for subject, items in interface.items() if subject.split()[0] == part for item in items}


@pytest.mark.parametrize("part", PARTS)
def test_the_interface_is_as_promised(part):
    if part == "dag" and not find_spec("airflow"):
        pytest.skip("needs notemill[airflow]")
    promised, found = pairs(json.loads(PROMISES.read_text()), part), pairs(PARTS[part](), part)
    assert sorted(promised - found) == [], "Users' scripts depend on these. Put them back."
    assert sorted(found - promised) == [], "If these are to work for ever, run `python tests/test_public_interface.py`."


if __name__ == "__main__":
    promises = json.loads(PROMISES.read_text()) if PROMISES.exists() else {}
    for describe in PARTS.values():
        for subject, items in describe().items():
            promises[subject] = list(dict.fromkeys([*promises.get(subject, []), *items]))
    lines = [f"  {json.dumps(subject)}: {json.dumps(items)}" for subject, items in promises.items()]
    PROMISES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
