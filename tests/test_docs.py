"""Runs the examples in README.md and docs/.

- A `python` block is run. A page's blocks share their variables.
- An `sh` block is run if all its lines are notemill commands. In any other, the notemill commands are only parsed.
- A `toml` block that has sources is validated as a recipe.

A page's blocks run in order, in a folder that holds music/, recipe.toml, and out/ as `run` leaves it. A block is not
run if it names $NOTEMILL_DATA or examples/, or if the line above it is `<!-- not run: REASON -->`.
"""

import re
import shlex
import shutil
import textwrap
import tomllib
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import pytest

from mixed_music import mixed_run
from notemill.cli.main import _parse, main
from notemill.workflows.recipe import parse_recipe

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"(?:^ *<!-- (not run).*-->\n+)?^ *```(\w*)\n((?s:.*?))^ *```$", re.MULTILINE)
COMMAND = re.compile(r"(?:notemill|\./run(?! (?:test|lint|python|airflow))) +(.*)")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """Each block's language and code, and whether it is exempt from running."""
    for mark, language, code in BLOCK.findall(page.read_text()):
        yield language, textwrap.dedent(code), bool(mark or re.search("NOTEMILL_DATA|examples/", code))


def shell_lines(code):
    return [line.strip() for line in code.replace("\\\n", " ").splitlines() if line.strip()[:1] not in ("", "#")]


def arguments(line):
    """A command's arguments, and the file that its output goes to."""
    words = shlex.split(re.split(r" (?:\||&&|&$)", COMMAND.match(line)[1])[0], comments=True)
    return (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)


def is_runnable(language, code):
    is_plain = all(line.startswith("notemill ") and " | " not in line for line in shell_lines(code))
    return language == "python" or (language == "sh" and is_plain)


def run_command(line):
    words, file = arguments(line)
    options = vars(_parse(words))
    if options.get("workers", 0) is None and not options.get("scheduler"):
        words += ["--workers", "0"]  # Clusters have tests of their own, and are slow to start.
    with ExitStack() as stack:
        if file:
            stack.enter_context(redirect_stdout(stack.enter_context(open(file, "w"))))
        assert main(words) == 0, line


@each_page
def test_commands_parse_and_recipes_are_valid(page):
    for language, code, _is_exempt in blocks(page):
        if language == "sh":
            for line in filter(COMMAND.match, shell_lines(code)):
                if "--help" not in line:
                    _parse(arguments(line)[0])
        elif language == "toml" and "sources" in (table := tomllib.loads(code)):
            parse_recipe(table, folder=None, name=page.name)
        elif language == "python":
            compile(code, page.name, "exec")


@each_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?![a-z]+:|#)([^)#\s]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(is_runnable(*block) and not is_exempt for *block, is_exempt in blocks(page))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path_factory, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(mixed_run(tmp_path_factory), tmp_path / "here", symlinks=True))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    variables = {}
    for language, code, is_exempt in blocks(page):
        if is_exempt or not is_runnable(language, code):
            continue
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
        else:
            for line in shell_lines(code):
                run_command(line)
