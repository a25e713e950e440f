"""Builds the site from files that also read well in the repository: the README, the changelog and the notebooks."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((?:\.\./)?((?:\.\./)?)CHANGELOG\.md": r"](\1changelog.md",
    r"\]\(\.\./notebooks/([^)]*)\.ipynb": r"](notebooks/\1.md",
    r"\]\(notebooks\)": "](notebooks/1-first-solve.md)",
    r"(?m)^\[`\w+`\]\(\.\./\.\./jaxpgkb/.*\)$": "",
}
"""From where a file lies in the repository to where its page does.

In a clone, each name in the reference links to its source. The site shows the docstring in place of that link.
"""


def on_files(files: Files, config: MkDocsConfig) -> None:
    for name, page in {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}.items():
        files.append(File.generated(config, page, content=(ROOT / name).read_text(encoding="utf-8")))
    for path in ROOT.glob("notebooks/*.ipynb"):
        text, resources = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
        for name, picture in resources.get("outputs", {}).items():
            files.append(File.generated(config, f"notebooks/{name}", content=picture))


def on_page_markdown(markdown: str, **_: object) -> str:
    for pattern, target in LINKS.items():
        markdown = re.sub(pattern, target, markdown)
    return markdown


def on_page_content(content: str, **_: object) -> str:
    """TeX becomes MathML, which a browser shows with no script and no network."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', mathml, content, flags=re.DOTALL)
