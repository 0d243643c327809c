"""Reading and validating a recipe."""

from __future__ import annotations

import inspect
import json
import tomllib
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, SerializeAsAny, TypeAdapter, ValidationError

from notemill import registry, storage
from notemill.dsp.augment import AugmentSettings
from notemill.dsp.features import FEATURE_SETS
from notemill.errors import InputError, UsageError
from notemill.formats.text import read_text
from notemill.models import DEFAULT_METHOD, METHODS
from notemill.models.base import Transcriber
from notemill.models.store import estimator_type
from notemill.music import Task
from notemill.settings import OneOrMore, Settings, Share
from notemill.sources import SOURCE_KINDS
from notemill.sources.base import Source, SourceSettings

_PLAIN_TYPOGRAPHY = str.maketrans("“”„\u00a0\u202f\u3000", '"""   ', "\u200b")
_HeldOutShare = Annotated[float, Field(ge=0, lt=0.5)]


class BootstrapSettings(Settings):
    """How `run` labels the sources that need a model, and retrains on them."""

    rounds: Annotated[int, Field(ge=0, le=100)] = 1
    """The most times to label and retrain. The first round that is not kept is the last."""
    min_gain: Share = 0.0
    """A round is kept if it raises the validation score by more than this; 0.01 is a point."""


_NESTED: dict[str, type[BaseModel]] = {"augment": AugmentSettings, "bootstrap": BootstrapSettings}


class Recipe(Settings):
    """What to build a corpus from, and how to train on it."""

    task: Task = "notes"
    """Whether to label every note, or one melody."""
    method: str = DEFAULT_METHOD
    """The method to train. It decides which features are stored."""
    features: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    """Further feature sets to store: their names, or the names of the methods that use them."""
    seed: int = 0
    """Seeds every random choice."""
    frame_labels: Literal["release", "offset"] = "release"
    """Whether a note labels frames until its key is released, or until its offset with the pedal."""
    validation_share: _HeldOutShare = 0.1
    """The share of pieces that go to validation, in sources with no `split`."""
    test_share: _HeldOutShare = 0.1
    """The share of pieces that go to test, in sources with no `split`."""
    augment: AugmentSettings = Field(default_factory=AugmentSettings)
    """How training tracks are varied; `false` for not at all."""
    train: dict[str, Any] = Field(default_factory=dict)
    """The method's parameters."""
    bootstrap: BootstrapSettings = Field(default_factory=BootstrapSettings)
    """How `run` labels and retrains."""
    sources: dict[str, SerializeAsAny[SourceSettings]]
    """A table for each source, under a name of your choice."""

    def source(self, name: str) -> Source[Any]:
        settings = self.sources[name]
        return source_type(settings.kind)(settings)

    def copies(self, name: str) -> int:
        """How many variants each training track of a source gets. `augment = false` overrules the source."""
        own = self.sources[name].copies
        return own if own is not None and self.augment.copies else self.augment.copies

    def feature_sets(self) -> list[str]:
        names = set(estimator_type(self.method, self.task).feature_sets)
        for name in self.features:
            names.update([name] if name in FEATURE_SETS else estimator_type(name, self.task).feature_sets)
        return sorted(names)


def source_type(kind: str) -> type[Source[Any]]:
    found: type[Source[Any]] = registry.load(SOURCE_KINDS[kind])
    return found


def load_recipe(recipe: storage.Location | Recipe) -> Recipe:
    """Read a TOML recipe, or raise an error that points at each wrong key."""
    if isinstance(recipe, Recipe):
        return recipe
    try:
        table = _parse_toml(read_text(recipe))
    except tomllib.TOMLDecodeError as error:
        remedy = "Put text in quotes, and write paths with / or in 'single quotes'"
        raise InputError(recipe, f"this is not valid TOML: {error}", remedy, "recipe") from None
    return parse_recipe(table, folder=storage.absolute(recipe).rpartition("/")[0] or "/", name=str(recipe))


def _parse_toml(text: str) -> dict[str, Any]:
    """Word processors and web pages leave curly quotes and odd spaces, which are put right if they are in the way."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.translate(_PLAIN_TYPOGRAPHY))


def parse_recipe(table: Mapping[str, Any], *, folder: str | None, name: str = "recipe") -> Recipe:
    """Validate a recipe's table. Paths are anchored at `folder`; with None they are taken as already resolved."""
    context = {"folder": folder} if folder else None
    problems: list[str] = []

    def validated(model: type[BaseModel], values: Any, *where: str) -> Any:
        try:
            return model.model_validate(values, context=context)
        except ValidationError as error:
            problems.extend(_explain(problem, model, where) for problem in error.errors())
            return None

    table = dict(table)
    if isinstance(table.get("augment"), bool):
        table["augment"] = {} if table["augment"] else {"copies": 0}
    given, sources = table.get("sources"), {}
    if not isinstance(given, dict) or not given:
        problems.append('sources: there must be at least one. Add a table such as [sources.mine], with kind = "midi".')
    for key, source in given.items() if isinstance(given, dict) else ():
        if not isinstance(source, dict):
            problems.append(f"sources.{key}: must be a table. Put each source under a header such as [sources.mine].")
        elif not isinstance(kind := source.get("kind"), str) or kind not in SOURCE_KINDS:
            cause = f"there is no kind {kind!r}" if "kind" in source else "is missing"
            problems.append(f"sources.{key}.kind: {cause}. {registry.suggestion(str(kind), SOURCE_KINDS)}")
        elif settings := validated(source_type(kind).settings_type, source, "sources", key):
            sources[key] = settings
            if source_type(kind).train_only and settings.split not in (None, "train"):
                problems.append(f"sources.{key}.split: labels of kind {kind!r} can only train. Remove this key.")
    recipe: Recipe | None = validated(Recipe, table | {"sources": sources})
    problems += _method_problems(recipe) if recipe else []
    if problems or recipe is None:
        raise UsageError("\n".join(f"{name}: {problem}" for problem in problems))
    return recipe


def make_estimator(method: str, task: str, parameters: Mapping[str, Any], seed: int = 0) -> Transcriber:
    """An unfitted estimator, with its parameters checked against its constructor's annotations."""
    estimator = estimator_type(method, task)
    known = list(inspect.signature(estimator).parameters)
    hints = typing.get_type_hints(estimator.__init__, include_extras=True)
    checked: dict[str, Any] = {"seed": seed} if "seed" in known else {}
    for key, value in parameters.items():
        if key not in known:
            raise UsageError(f"train.{key}: {method} has no such parameter. {registry.suggestion(key, known)}")
        try:
            checked[key] = TypeAdapter(hints.get(key, Any)).validate_json(json.dumps(value, default=str), strict=True)
        except ValidationError as error:
            raise UsageError(_explain(error.errors()[0] | {"loc": ()}, None, ("train", key))) from None
    return estimator(**checked)


def _method_problems(recipe: Recipe) -> list[str]:
    try:
        estimator_type(recipe.method, recipe.task)
    except UsageError as error:
        return [f"method: {error}"]
    known = [*FEATURE_SETS, *(name for name, method in METHODS.items() if recipe.task in method.estimators)]
    problems = [
        f"features: there is no feature set {name!r}. {registry.suggestion(name, known)}"
        for name in recipe.features
        if name not in known
    ]
    try:
        make_estimator(recipe.method, recipe.task, recipe.train)
    except UsageError as error:
        problems.append(str(error))
    return problems


def _explain(problem: Any, model: type[BaseModel] | None, where: tuple[str, ...]) -> str:
    """One of pydantic's problems, as the key and what to do about it."""
    inner = [part for part in problem["loc"] if isinstance(part, str) and "[" not in part]
    key = ".".join([*where, *inner])
    if problem["type"] == "extra_forbidden" and model:
        fields = (_NESTED.get(inner[0], model) if len(inner) > 1 else model).model_fields
        if inner[-1] in Recipe.model_fields and len([*where, *inner]) > 1:
            return f"{key}: this key belongs at the top of the recipe. Move it above the first [table]."
        return f"{key}: there is no such key. {registry.suggestion(inner[-1], fields)}"
    if problem["type"] == "missing":
        return f"{key}: is missing. Add it."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}."
    expected = "should be a table" if problem["type"] in ("model_type", "dict_type") else problem["msg"]
    return f"{key}: {expected.removeprefix('Input ')}, not {problem['input']!r}."
