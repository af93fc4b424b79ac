"""The manual's examples run, and its links lead somewhere."""

import doctest
import inspect
import re

import pytest

import fmm_backends as fmm
from fmm_backends.discovery import search
from tests.processes import ROOT, python

PAGES = [ROOT / f"{name}.md" for name in ("README", "CONTRIBUTING", "CHANGELOG")]
PAGES += sorted((ROOT / "docs").glob("*.md"))
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_CODE = [page for page in PAGES if CODE.search(page.read_text())]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    done = python("-c", "\n".join(CODE.findall(page.read_text())), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_resolve(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", CODE.sub("", page.read_text())
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


@pytest.mark.parametrize("name", [*fmm.__all__, "search"])
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public, runner = getattr(fmm, name, search), doctest.DocTestRunner()
    assert "Examples\n--------" in inspect.getdoc(public)
    for example in doctest.DocTestFinder().find(public, name, globs={}):
        runner.run(example)
    assert (runner.failures, runner.tries > 0) == (0, True)


def test_the_demo_runs():
    done = python("-m", "examples.demo", "--shrink", "16", "--size", "64", "--rounds", "1")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("in a scope:") == 5 + 3 + ("on the GPU" in done.stdout)


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = ((ROOT / x).read_text() for x in ("README.md", "docs/api.md"))
    assert [x.name for x in PAGES[1:] if f"({x.relative_to(ROOT)})" not in readme] == []
    assert {*re.findall(r"^\.\. auto\w+:: (\w+)", reference, re.MULTILINE)} >= {*fmm.__all__}


def test_the_changelog_begins_with_this_version():
    assert (
        re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
        == fmm.__version__
    )
