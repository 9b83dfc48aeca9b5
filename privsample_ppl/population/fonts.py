"""Finding installed fonts for names and labels that matplotlib's own font has no letters for."""

import contextlib
import functools
import threading
from collections.abc import Iterable

import matplotlib
from matplotlib import font_manager

_USUAL_WEIGHTS = (400, 500, "normal", "regular")
_FONT_LIST = threading.Lock()  # matplotlib has one list of fonts for all threads.


def font_families(texts: Iterable[str]) -> tuple[list[str], set[str]]:
    """The families for these texts, the usual ones first, and the characters that none has."""
    families = list(matplotlib.rcParams["font.family"])
    lacking = set("".join(texts))
    with _FONT_LIST:
        for family in families:
            lacking -= _drawn(family, lacking)
        drawn = {family: _drawn(family, lacking) for family in (_installed() if lacking else ())}
    while lacking and drawn:
        best = max(drawn, key=lambda family: len(drawn[family] & lacking))
        if not drawn[best] & lacking:
            break
        families.append(best)
        lacking -= drawn[best]
    return families, lacking


def _drawn(family: str, characters: set[str]) -> set[str]:
    """Those of the characters that a family has."""
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        font = font_manager.get_font(path)
    except (OSError, RuntimeError, ValueError):  # It is damaged, or is no longer there.
        return set()
    return {each for each in characters if font.get_char_index(ord(each))}


def _installed() -> list[str]:
    """The families that have an upright face of normal weight, with sans-serif ones first."""
    _add_new_fonts()
    names = {
        font.name
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in _USUAL_WEIGHTS
    }
    # The font of last resort has every character, as a box. macOS hides fonts behind a dot.
    usable = [name for name in names if not name.replace(" ", "").startswith(("LastRes", "."))]
    return sorted(usable, key=lambda name: ("Sans" not in name, name))


@functools.cache
def _add_new_fonts() -> None:
    """matplotlib lists the fonts when it is first used, and never sees one that comes later."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            font_manager.fontManager.addfont(path)
