"""Writing output files so that a failure loses nothing."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

PathLike = str | os.PathLike[str]

# A signed number or a telephone number can call nothing and refer to nothing.
_SIGNED = re.compile(r"[-+][0-9][0-9 .()-]*(?:[eE][-+]?[0-9]+)?")
_drafts: set[Path] = set()


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, an output that is an input or cannot be written."""
    output = Path(path)
    if output.is_dir():
        raise ValueError(f"The output {str(path)!r} is a folder. Name a file in it.")
    folder = output.resolve().parent
    if output.exists():
        for source in inputs:
            if output.is_file() and overlap(output, source):
                raise ValueError(f"The output {str(path)!r} is also an input. Choose another name.")
        if not os.access(output, os.W_OK):
            raise ValueError(f"The output {str(path)!r} is read-only. Choose another name.")
        if not output.is_file():
            return
    if not folder.is_dir():
        raise ValueError(f"The folder of the output {str(path)!r} does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"The folder of the output {str(path)!r} is read-only. Choose another.")


def overlap(first: PathLike, second: PathLike) -> bool:
    """Whether two paths are one file, or one is inside the other. "-" is standard input."""
    if "-" in (first, second):
        return first == second or _is_standard_input(second if first == "-" else first)
    one, other = Path(first), Path(second)
    if not (one.exists() and other.exists()):
        return False
    is_inside = one.resolve() in other.resolve().parents or other.resolve() in one.resolve().parents
    return is_inside or one.samefile(other)


def _is_standard_input(path: PathLike) -> bool:
    """Whether standard input comes from this file, as after `< path` in a shell."""
    try:
        return os.path.samestat(os.fstat(0), os.stat(path))
    except OSError:  # The file does not exist, or standard input is closed.
        return False


def write_atomically(path: PathLike, data: bytes) -> None:
    """Replace the file at `path` with `data` in one step, or leave it as it was."""
    with naming_failures(repr(str(path))):
        if Path(path).exists() and not Path(path).is_file():  # A pipe or device cannot be replaced.
            Path(path).write_bytes(data)
        else:
            _replace(Path(path).resolve(), data)


def write_new(contents: Mapping[str, bytes]) -> None:
    """Write these files, or none if a name is taken by anything but the very same file."""
    missing = {name: data for name, data in contents.items() if not os.path.lexists(name)}
    for name, data in contents.items():
        if name not in missing and not (Path(name).is_file() and Path(name).read_bytes() == data):
            raise ValueError(f"{name} exists and holds other data. Move it, or use another folder.")
    for name, data in missing.items():
        write_atomically(name, data)


def _replace(output: Path, data: bytes) -> None:
    draft = output.with_name(f".{secrets.token_hex(8)}.tmp")
    _drafts.add(draft)
    try:
        with draft.open("xb") as file:
            if output.exists():
                draft.chmod(output.stat().st_mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(output)
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)


def discard_drafts() -> None:
    """Remove half-written files, for a process that is about to end without unwinding."""
    for draft in list(_drafts):
        with contextlib.suppress(OSError):  # Windows cannot remove a file that is still open.
            draft.unlink()


@contextlib.contextmanager
def naming_failures(output: str) -> Iterator[None]:
    """Name `output` in an error from the system, which on a full disk names no file."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        # Windows refuses to replace a file that another program, such as Excel, holds open.
        is_denied = isinstance(error, PermissionError)
        remedy = "Close any program that has it open" if is_denied else "Make room"
        named = type(error)(f"Could not write {output}: {reason}. {remedy}, or write elsewhere.")
        named.errno = error.errno
        raise named from None


def as_text(cell: str) -> str:
    """`cell`, with a leading apostrophe if a spreadsheet would run it as a formula.

    A cell that already looks so guarded gets one more, so that no two cells become the same.
    """
    bare = cell.lstrip("'")
    runs = bare.startswith(("\t", "\r")) or bare.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if runs and not _SIGNED.fullmatch(bare) else cell
