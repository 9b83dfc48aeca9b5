"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import jax
import pytest

import privsample_ppl as ps
from privsample_ppl.cli import main
from privsample_ppl.diagnostics import paper

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_CODE = [
    pytest.param(page, marks=() if page.stem == "README" else pytest.mark.slow)
    for page in PAGES
    if BLOCK.search(page.read_text("utf-8"))
]


def name(page):
    return page.name


def run_command(line, monkeypatch):
    program, *arguments = shlex.split(line)
    if program == "privsample":
        assert main(arguments) == 0, line
    else:
        assert program == "python", line
        monkeypatch.setattr(sys, "argv", arguments)
        monkeypatch.syspath_prepend(Path(arguments[0]).parent.resolve())
        runpy.run_path(arguments[0], run_name="__main__")


@pytest.mark.parametrize("page", WITH_CODE, ids=name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for line in re.findall(r"^\$ (.*)", code.replace("\\\n", " "), re.MULTILINE):
                run_command(line, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_names_everything_public():
    api = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = {"ps": ps, "ps.diagnostics.paper": paper}
    modules |= {f"ps.{each}": getattr(ps, each) for each in ("bayes", "diagnostics", "tables")}
    public = {f"{path}.{each}" for path, module in modules.items() for each in module.__all__}
    assert set(re.findall(r"`(ps\.[\w.]+)(?:\(…\))?`", api)) == public


def test_the_version_is_the_same_everywhere(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"privsample {ps.__version__}\n"
    assert f"\nversion: {ps.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {ps.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


@pytest.mark.slow
def test_the_demo_saves_its_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    run_command(f"python models/demo.py {shlex.quote(str(tmp_path / 'demo.png'))}", monkeypatch)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "pure LDP with ε = 4" in capsys.readouterr().out
