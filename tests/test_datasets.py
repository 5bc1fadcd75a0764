from pathlib import Path

import pytest

from pmglmm import datasets


def test_every_file_is_listed():
    files = Path(datasets.__file__).parent.glob("*.csv")
    assert sorted(file.stem for file in files) == datasets.names()


@pytest.mark.parametrize("name", datasets.names())
def test_description_covers_columns_credit_and_licence(name):
    frame, lines = datasets.load(name), datasets.describe(name).splitlines()
    assert [line.split()[0] for line in lines if line.startswith("  ")] == list(frame.columns)
    assert not frame.isna().any().any()
    assert lines[-3].startswith("Credit: ")
    assert lines[-1].startswith(("Licence: GPL", "Licence: LGPL"))


def test_ohio_is_537_children_seen_four_times():
    assert datasets.load("ohio").groupby("id").size().tolist() == [4] * 537


def test_each_load_is_a_new_frame():
    first = datasets.load("cbpp")
    first.loc[0, "cases"] = -1
    assert datasets.load("cbpp").loc[0, "cases"] == 2


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
def test_a_misspelt_name_suggests_the_nearest(function):
    with pytest.raises(ValueError, match='Did you mean "ohio"'):
        function("ohoi")
