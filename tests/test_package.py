"""The package as a whole: its layers, its imports and its installed forms."""

import ast
import functools
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import privsample_ppl as ps

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "privsample_ppl"
# A module may import from its own place and from earlier ones. The longest match is its place.
LAYERS = """
    errors files progress arviz_bridge privacy records compiling clients distributions pools mcmc
    population universes mechanisms
    diagnostics.exact diagnostics.audit_scores diagnostics.audits diagnostics.plots
    diagnostics.chains diagnostics.paper
    diagnostics bayes tables.reading tables.values tables.writing tables.model tables.schema
    tables.mechanism_file tables.fitting tables.evaluation tables studies device collector cli
""".split()  # noqa: SIM905


@functools.cache
def modules():
    """Each module's dotted name within the package, and its syntax tree."""
    return [
        (".".join(path.relative_to(PACKAGE).with_suffix("").parts), ast.parse(path.read_bytes()))
        for path in sorted(PACKAGE.rglob("*.py"))
    ]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def rank(name):
    places = [place for place in LAYERS if f"{name}.".startswith(f"{place}.")]
    return LAYERS.index(max(places, key=len))


def test_imports_point_one_way():
    for name, tree in modules():
        for other in imports(tree) if name != "__init__" else ():
            if other.startswith("privsample_ppl.") and other != "privsample_ppl.__version__":
                assert rank(other.partition(".")[2]) <= rank(name), (name, other)


def test_the_pools_guarantee_rests_on_numpy_scipy_and_the_standard_library():
    allowed = {"numpy", "scipy", "privsample_ppl", *sys.stdlib_module_names}
    for name, tree in modules():
        if name.startswith("privacy."):
            assert {other.partition(".")[0] for other in imports(tree)} <= allowed, name


def test_no_module_uses_a_private_member_of_another():
    for name, tree in modules():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {"_replace", "_asdict", "_fields", "_make"}  # of any named tuple
        own |= {"_exit"}  # of `os`, where it is documented
        used = {node.attr for node in attributes if ast.unparse(node.value) not in ("self", "cls")}
        used |= {other.rpartition(".")[2] for other in imports(tree)}
        assert not {each for each in used - own if re.match("_[^_]", each)}, name


def test_no_two_classes_share_a_name():
    classes = [
        node for _, tree in modules() for node in tree.body if isinstance(node, ast.ClassDef)
    ]
    names = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_public_name_loads():
    for name in ps.__all__:
        assert getattr(ps, name).__name__ == name


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys
import privsample_ppl as ps
assert "jax" not in sys.modules
ps.Release, ps.Neighborhood, ps.PureLDP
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
    shutil.copytree(ROOT / "models", source / "models")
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

    installed = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    run(site / "bin" / "privsample", "example", "gaussian_ring", **installed)
    model = tmp_path / "gaussian_ring.py"
    check = f"\nassert ps.__file__.startswith({str(site)!r})\n"
    model.write_text(model.read_text("utf-8") + check, "utf-8")
    command = (site / "bin" / "privsample", "release", model, "--epsilon", "4")
    header, row = run(*command, **installed).split()
    assert header == "x_0,x_1"
    assert sum(float(cell) ** 2 for cell in row.split(",")) < 6**2
