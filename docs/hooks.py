"""MkDocs' hooks. They let the pages link to files outside docs/, and typeset the mathematics."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
FORMULA = re.compile(r'(?s)(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)')


def on_files(files, config):
    """Add the pages at the top of the repository, and one with each example's source."""
    pages = {
        page: (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        for name, page in OUTSIDE.items()
    }
    for path in sorted(ROOT.glob("examples/*.py")):
        pages[f"examples/{path.stem}.md"] = (
            f"# {path.name}\n\n```python\n{path.read_text('utf-8')}```\n"
        )
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **context):
    """Turn links to those files into links to their pages."""
    for name, page in OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{name}", f"]({page}", markdown)
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)


def on_page_content(content, **context):
    """Write each formula as MathML, which browsers typeset with no script."""

    def typeset(match):
        display = "block" if match[2] == "div" else "inline"
        return match[1] + convert(html.unescape(match[3]).strip(), display=display) + match[4]

    return FORMULA.sub(typeset, content)
