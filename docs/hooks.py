"""What `make docs` adds to the Markdown pages, so that they need no markup of their own for it.

The site gets the README, the other pages at the root and the notebooks. Each entry in the lists
of api.md is replaced by its docstrings.
"""

import json
import logging
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
log = logging.getLogger("mkdocs.hooks")  # A warning fails the build.

# An entry is "- `ps.Name(…)`: a few words. `.member`, `.other`", on one line or several. Without
# "(…)", a class is not for users to call. A class that has no public name gives its module path in
# a comment: "- An estimate <!-- population.estimate.Estimate -->: ...".
ENTRY = re.compile(
    r"^- (?:`ps\.(?P<name>[\w.]+)(?P<call>\(…\))?`|(?P<title>.+?) <!-- (?P<path>[\w.]+) -->)"
    r"(?P<text>.*(?:\n  .*)*)",
    re.MULTILINE,
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the files from outside docs/ that the pages link to."""
    for page in ROOT.glob("*.md"):
        text = page.read_text("utf-8").replace("](docs/", "](")
        text = text.replace("](notebooks)", "](notebooks/README.md)")
        files.append(File.generated(config, page.name, content=text))
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    for path in [ROOT / "LICENSE", ROOT / "CITATION.cff", *notebooks]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    files.append(File.generated(config, "notebooks/README.md", content=_notebook_list(notebooks)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, **_: object) -> str:
    """Adapt a page that was written for GitHub to the site."""
    if page.file.src_uri == "api.md":
        handler = config.plugins["mkdocstrings"].get_handler("python")
        markdown = ENTRY.sub(lambda entry: _docstrings_of(entry, handler), markdown)
    # On the site, the files from the root lie beside those from docs/.
    markdown = markdown.replace("](../", "](")
    # Inside a table, GitHub needs a backslash before a bar in code. The site would print it.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def _notebook_list(notebooks: list[Path]) -> str:
    lines = ["# Notebooks", "", "Each is stored with its outputs. Open it in Jupyter.", ""]
    for path in notebooks:
        first_cell = json.loads(path.read_text("utf-8"))["cells"][0]
        title = first_cell["source"][0].strip("# \n")
        lines.append(f"- [{title}]({path.name})")
    return "\n".join(lines)


def _docstrings_of(entry: re.Match[str], handler: Any) -> str:
    """The instruction to mkdocstrings for one entry of api.md, with the listed members alone."""
    title = entry["title"] or f"ps.{entry['name']}"
    path = f"privsample_ppl.{entry['name'] or entry['path']}"
    members = re.findall(r"`\.(\w+)`", entry["text"])
    documented = handler.collect(path, handler.get_options({}))
    if documented.docstring is None:
        log.warning(f"{title} has no docstring.")
        return ""

    attributes = set()
    sections = documented.docstring.parsed
    for section in list(sections):
        if section.kind == "attributes":
            if not entry["call"]:  # Those of a class that users call are its arguments.
                section.value = [each for each in section.value if each.name in members]
            attributes.update(each.name for each in section.value)
            if not section.value:
                sections.remove(section)
    members = [name for name in members if name not in attributes]
    for name in members:
        if name not in documented.all_members or not documented.all_members[name].has_docstring:
            log.warning(f"api.md lists {title}.{name}, which no docstring describes.")

    options = {
        "heading": title,
        "toc_label": title,
        "members": members,
        "inherited_members": members,
        "merge_init_into_class": bool(entry["call"]),
    }
    return f"::: {path}\n    options: {json.dumps(options)}\n"
