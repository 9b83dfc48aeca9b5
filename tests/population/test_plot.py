"""Names and labels in the picture of an estimate."""

import io
import threading

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, pyplot
from matplotlib.figure import Figure

from privsample_ppl.population import fonts
from privsample_ppl.population.plot import plot
from privsample_ppl.population.space import ReportedColumn

VIEWS = dict.fromkeys(["public", "released", "corrected"], (np.c_[[0.0, 1.0]], np.full(2, 0.5)))


def drawn(name, labels, figure):
    """The title and the labels. A letter that the fonts lack makes matplotlib warn."""
    figure = plot([ReportedColumn(name, dict(enumerate(labels)))], VIEWS, figure)
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    (axes,) = figure.axes
    return axes.get_title(), [label.get_text() for label in axes.get_xticklabels()]


@pytest.fixture
def installed(monkeypatch):
    """The paths of the system's fonts, of which matplotlib knows none."""
    manager, paths = font_manager.fontManager, []
    monkeypatch.setattr(manager, "ttflist", [f for f in manager.ttflist if "mpl-data" in f.fname])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    monkeypatch.setattr(fonts, "_add_new_fonts", fonts._add_new_fonts.__wrapped__)
    return paths


def write_font(path, characters):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    names, builder = [".notdef", "mark"], FontBuilder(1000)
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap({ord(each): "mark" for each in characters})
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def test_a_font_with_the_letters_is_found_though_it_is_new(installed, tmp_path):
    (tmp_path / "broken.ttf").write_text("no font")
    installed += [str(tmp_path / "broken.ttf"), write_font(tmp_path / "a.ttf", "城市北京上海")]
    assert drawn("城市", ["北京", "上海 2"], Figure()) == ("城市", ["北京", "上海 2"])


def test_without_a_font_one_warning_names_one(installed):
    with pytest.warns(UserWarning, match="Noto Sans CJK") as caught:
        texts = drawn("城市", ["北京", "Q1 上海"], Figure())
    assert (len(caught), texts) == (1, ("column 1", ["level 1", "Q1 ??"]))


def test_dollars_stay_text():
    assert drawn("$a^$", ["$5_$", "Да\tнет"], Figure()) == ("$a^$", ["$5_$", "Да нет"])


def test_another_thread_leaves_pyplot_alone():
    before, results = pyplot.get_fignums(), []
    thread = threading.Thread(target=lambda: results.append(drawn("x", "ab", None)))
    thread.start()
    thread.join()
    assert (results, pyplot.get_fignums()) == ([("x", ["a", "b"])], before)
