"""Lays out numpydoc's sections as Markdown for the API page, and keeps their words as they are.

mkdocstrings' own parser reads "ndarray, shape (n,)" as Python, and gives arguments that share
an entry the type of the first.
"""

import html
import re

from griffe import Extension


def _entry(match):
    names, _, kind = match[1].partition(" : ")
    term = f"`{names}`" + (f" *{html.escape(kind).replace('*', '&ast;')}*" if kind else "")
    return f"{term}\n:   {' '.join(match[2].split())}\n\n" if match[2] else f"{term}\n\n"


def as_markdown(docstring):
    summary, *sections = re.split(r"(?m)^(\w+)\n-+\n", docstring)
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"**{title}**\n\n```pycon\n{body.strip()}\n```\n")
        else:
            entries = re.sub(r"(?m)^(\S.*)\n((?: .*\n)*)", _entry, body + "\n")
            parts.append(f"**{title}**\n\n{entries}")
    return "\n".join(parts)


class Numpydoc(Extension):
    def on_instance(self, *, obj, **context):
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)
