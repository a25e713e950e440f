"""The manual's code runs, and what it says of the package is so."""

import ast
import importlib.util
import re
from pathlib import Path

import pytest

import jaxpgkb as pg
from jaxpgkb.status import Code

ROOT = Path(__file__).parent.parent
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]], ids=lambda page: page.name)
def test_examples(page):
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)), namespace)
    assert namespace["pg"] is pg
    if page.name == "README.md":
        assert namespace["p"].error(namespace["sol"].x) < 0.5 * namespace["p"].error(namespace["p"].b)


def test_links_lead_somewhere_and_every_name_is_documented():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
    words = set(re.findall(r"\w+", " ".join(PAGES.values())))
    assert {*pg.__all__, *(code.name.lower() for code in Code)} <= words


def test_imports_point_one_way():
    order = (
        "internals arrays widths lapack closures limits progress status operators model inverse spectral solution"
        " krylov rules engines solvers solve posterior problems learning deblur plot image_files"
    )
    level = {name: i for i, name in enumerate(order.split())}
    for path in (ROOT / "jaxpgkb").rglob("[!_]*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                assert level[f"{module}.{node.names[0].name}".split(".")[1]] <= level[parts[1]], path
