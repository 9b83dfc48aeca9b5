"""The package as a whole: its layers, its imports and its installed forms."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import privsample_ppl as ps

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "files"},
    {"privacy"},
    {"distributions"},
    {"sampling"},
    {"universes"},
    {"mechanisms"},
    {"diagnostics"},
    {"bayes"},
    {"tables"},
    {"cli"},
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    rank = {name: place for place, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "privsample_ppl").rglob("*.py"):
        own = Path(path.relative_to(ROOT).parts[1]).stem
        for module in imports(path) if own != "__init__" else ():
            if module[0] == "privsample_ppl":
                assert rank.get(module[1], 0) <= rank[own], path
            assert own != "privacy" or module[0] not in ("jax", "numpyro"), path


def test_every_public_name_loads_and_is_documented():
    api = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in ps.__all__:
        assert getattr(ps, name).__name__ == name
        assert name in api


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys
import privsample_ppl as ps
assert "jax" not in sys.modules
import jax, numpyro, blackjax
before = dict(jax.config.values)
ps.ClipMechanism, ps.RefreshNUTS, ps.bayes, ps.tables, ps.diagnostics
assert not {"arviz", "matplotlib"} & set(sys.modules)
assert before.items() <= jax.config.values.items()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(shutil.which("git") is None, reason="needs git")
@pytest.mark.parametrize("form", ["wheel", "git"])
@pytest.mark.slow
def test_the_installed_command_works_outside_the_checkout(form, tmp_path):
    def run(*command, **options):
        return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout

    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "privsample_ppl", source / "privsample_ppl")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-build-isolation", "--no-index"),
    )
    if form == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *step)
        requirement = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, requirement)
    assert (site / "privsample_ppl" / "py.typed").exists()

    model = tmp_path / "ring.py"
    check = f"\nassert ps.__file__.startswith({str(site)!r})\n"
    model.write_text((ROOT / "models" / "gaussian_ring.py").read_text("utf-8") + check)
    command = (site / "bin" / "privsample", "release", model, "--epsilon", "4")
    header, row = run(*command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}).split()
    assert header == "x_0,x_1"
    assert sum(float(cell) ** 2 for cell in row.split(",")) < 6**2
