"""Running the owner's model file, a local Python script."""

import ast
import contextlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_MODULE = "<run_path>"  # the script's `__name__`, as in the other commands


@contextlib.contextmanager
def running(path: Path) -> Iterator[None]:
    """Let the script import the modules beside it, and name the line at which it fails."""
    if not path.is_file():
        raise ValueError(f"The model file {str(path)!r} does not exist. Check its name and folder.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise ValueError(
            f"The model file {str(path)!r} failed{where} with {type(error).__name__}: {error}. "
            "Run it with python to see the traceback."
        ) from error
    finally:
        sys.path.pop(0)


class DeviceModel:
    """A model file that defines `hierarchy` and then `client`, run in those two parts.

    The first part is public, and may be refused. The second reads private data, and so runs only
    after consent, where neither its time nor its failure shows.

    Attributes:
        hierarchy: What the first part defined.
        has_early_client: Whether the first part defined `client` too.
    """

    def __init__(self, path: Path) -> None:
        """Run the file up to the last statement that sets `hierarchy`, or else all of it."""
        self._path = path
        # It is a module, as under runpy: dataclasses and pickle look for a class's module.
        module = sys.modules[_MODULE] = ModuleType(_MODULE)
        module.__file__, self._names = str(path), vars(module)
        with running(path):
            statements = ast.parse(path.read_bytes(), str(path)).body
            sets = [at for at, each in enumerate(statements) if "hierarchy" in _set_by(each)]
            split = sets[-1] + 1 if sets else len(statements)
            futures = [each for each in statements if getattr(each, "module", "") == "__future__"]
            self._rest = self._compiled(futures + statements[split:])
            exec(self._compiled(statements[:split]), self._names)
        later = {name for each in statements[split:] for name in _set_by(each)}
        self.has_early_client = "client" in self._names
        defined = {
            "hierarchy": "hierarchy" in self._names,
            "client": self.has_early_client or bool({"client", "*"} & later),
        }
        if missing := [name for name, is_defined in defined.items() if not is_defined]:
            raise ValueError(
                f"The model file {str(path)!r} does not define {' or '.join(missing)}. Assign the "
                "study's ps.bayes.Hierarchy to `hierarchy`, and below it your own data to `client`."
            )
        self.hierarchy = self._names["hierarchy"]

    def client(self) -> Any:
        """Run the rest of the file, and return its `client`."""
        with running(self._path):
            exec(self._rest, self._names)
            return self._names["client"]

    def _compiled(self, statements: list[ast.stmt]) -> CodeType:
        return compile(ast.Module(statements, []), str(self._path), "exec")


def _set_by(node: ast.AST) -> Iterator[str]:
    """The names that a statement may assign or import, leaving out those local to a function."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    elif isinstance(node, ast.alias):
        yield node.asname or node.name
    elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda | ast.ClassDef):
        for child in ast.iter_child_nodes(node):
            yield from _set_by(child)
