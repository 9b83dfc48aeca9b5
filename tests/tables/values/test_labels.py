"""Spellings of one label."""

import pytest

from privsample_ppl.tables.values.labels import LabelFinder, label_key


@pytest.mark.parametrize(
    "spellings",
    [
        ("North East", "NORTH  EAST ", "north\u00a0east.", "Ｎｏｒｔｈ　Ｅａｓｔ", "NorthEast"),
        ("18-24", "18 - 24", "１８－２４"),
        ("Don't know", "don’t know.", "Don't know\u200b"),
        ("非常满意", "非常满意。", "非常 满意", "非常满意．"),
        ("1", "1.0", "１"),
    ],
)
def test_spellings_share_a_key(spellings):
    assert len(set(map(label_key, spellings))) == 1


@pytest.mark.parametrize("pair", [("1 2", "12"), ("1.5", "15"), ("A+", "A-"), ("si", "sí")])
def test_other_labels_do_not(pair):
    assert label_key(pair[0]) != label_key(pair[1])


def test_levels_that_share_a_key_stay_apart():
    finder = LabelFinder([("North", 0), ("NORTH", 1), ("a b", 2), ("ab", 3)])
    cells = ["North", "NORTH", "north", "A B", "AB."]
    assert [finder.find(cell) for cell in cells] == [0, 1, None, 2, 3]
