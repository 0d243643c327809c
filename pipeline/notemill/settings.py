"""The base of every table in a recipe, and the kinds of value that those tables share."""

import os
import posixpath
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from notemill.storage import absolute, is_remote

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|([A-Za-z_]\w*))")


class Settings(BaseModel):
    """A table that refuses unknown keys. The docstring under each field is published as its meaning."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def resolve_path(text: str, info: ValidationInfo) -> str:
    """Expand variables, and anchor a path at the recipe's folder. Outside a recipe, a path is left as it is."""
    if not info.context:
        return text
    if not text.strip():
        raise ValueError("is empty. Name a file or a folder")
    folder = info.context["folder"]

    def anchored(path: str) -> str:
        if is_remote(path) or os.path.isabs(os.path.expanduser(path)) or path.startswith("file://"):
            return absolute(path)
        if not is_remote(folder):
            return absolute(os.path.join(folder, path))
        scheme, _, rest = folder.partition("://")
        return f"{scheme}://{posixpath.normpath(posixpath.join(rest, path))}"

    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if not os.environ.get(name):
            raise ValueError(f"uses ${name}, which is not set. Set it, or write the path out")
        return os.environ[name]

    if not is_remote(anchored(text)) and os.path.exists(anchored(text)):
        return anchored(text)  # A real name may hold a dollar sign or a backslash.
    leading = _VARIABLE.match(text)
    expanded = _VARIABLE.sub(value, text.replace("\\", "/"))
    # A variable that holds a relative path was set in a shell, so it may be relative to that shell's folder.
    if leading and not is_remote(expanded) and os.path.exists(value(leading)):
        return absolute(expanded)
    return anchored(expanded)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


OneOrMore = BeforeValidator(_as_list)
RecipePath = Annotated[str, AfterValidator(resolve_path)]
RecipePaths = Annotated[list[RecipePath], OneOrMore]
Share = Annotated[float, Field(ge=0, le=1)]
