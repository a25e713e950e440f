"""The manual's code runs, and what it says of the package is so."""

import ast
import collections
import graphlib
import importlib.util
import inspect
import re
import textwrap
from pathlib import Path

import jax
import pytest

import jaxpgkb as pg
from jaxpgkb.solution import Code

ROOT = Path(__file__).resolve().parent.parent
PAGES = {
    page: page.read_text(encoding="utf-8") for page in sorted([*ROOT.glob("[RC]*.md"), *ROOT.glob("docs/**/*.md")])
}


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]], ids=lambda page: page.name)
def test_examples(page):
    if "import nnx" in PAGES[page]:
        pytest.importorskip("flax.nnx", exc_type=ImportError)  # flax can lag behind the newest JAX
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)), namespace)
    assert namespace["pg"] is pg
    if page.name == "README.md":
        for name in ("sol", "learned"):
            assert namespace[name].ok and (namespace[name].x - namespace["truth"]).std() < 0.1


DOCSTRINGS = {name: inspect.getdoc(getattr(pg, name)) for name in pg.__all__}


@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if "```python" in text])
def test_examples_in_docstrings(name):
    (code,) = re.findall(r"```python\n(.*?) *```", DOCSTRINGS[name], re.DOTALL)
    assert "assert" in code
    exec(textwrap.dedent(code), {"pg": pg, "jax": jax, "jnp": jax.numpy})


def test_links_lead_somewhere_and_every_name_is_documented():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target.resolve(), ""), re.MULTILINE)
            assert anchor in ["", *(re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings)], (
                page,
                anchor,
            )
    words = set(re.findall(r"\w+", " ".join(PAGES.values())))
    assert {code.name.lower() for code in Code} <= words
    assert set(pg.__all__) == set(re.findall(r"^::: jaxpgkb\.(\w+)$", "\n".join(PAGES.values()), re.MULTILINE))


def imports():
    """For each of the package's modules, the others that it imports. Such an import must be at the top level."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("jaxpgkb/**/*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "jaxpgkb" not in ast.unparse(node), f"{name} needs a relative import"
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node in tree.body, f"{name} hides an import"
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for alias in node.names:
                    found[name].add(next(filter(paths.get, [f"{module}.{alias.name}", module, f"{module}.__init__"])))
    return found


def test_imports_point_one_way():
    order = (
        "plumbing curves solution operators penalties problem linear rules derivatives minimisers selection pgkb"
        " solvers solving error_bars layer problems learning plot imaging __init__ __main__"
    )
    above_their_folder = {"jaxpgkb.linear.probes": "derivatives", "jaxpgkb.derivatives.optimum": "solvers"}

    def level(module):
        return order.split().index(above_their_folder.get(module, module.split(".")[1]))

    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)  # it raises on a cycle
    upwards = [(name, other) for name, used in graph.items() for other in used if level(other) > level(name)]
    assert not upwards


def test_no_two_classes_share_a_name():
    places = collections.defaultdict(list)
    for path in ROOT.glob("jaxpgkb/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert places and not {name: found for name, found in places.items() if len(found) > 1}
