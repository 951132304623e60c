"""The Python examples in the docs run, their commands parse, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import bigtrace
from bigtrace.cli.main import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.M | re.S)
COMMAND = re.compile(r"^bigtrace ([a-z]+ [^\n|<>&#]*)", re.M)


def text_of(page):
    return page.read_text(encoding="utf-8")


def pages_with(pattern):
    pages = [page for page in PAGES if re.search(pattern, text_of(page))]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pages_with(EXAMPLE)
def test_examples_run(page, example_folder):
    names = {"__name__": "example"}
    for code in EXAMPLE.findall(text_of(page)):
        exec(compile(code, page.name, "exec"), names)


@pages_with(COMMAND)
def test_commands_parse(page):
    blocks = re.findall(r"^```(?:sh|bash)?\n(.*?)^```|^```\w+\n.*?^```", text_of(page), re.M | re.S)
    for line in COMMAND.findall("".join(blocks).replace("\\\n", "")):
        assert build_parser().parse_args(shlex.split(line)).run


@pages_with(r"\]\((?!http)")
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        place = page.parent / target if target else page
        assert place.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(place), re.M)
            slugs = [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_reference_names_every_command_and_public_name():
    reference = text_of(ROOT / "docs" / "reference.md")
    commands = build_parser()._subparsers._group_actions[0].choices
    assert [name for name in [*commands, *bigtrace.__all__] if f"`{name}" not in reference] == []
    assert all(getattr(bigtrace, name) for name in bigtrace.__all__)
