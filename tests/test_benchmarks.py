"""The command that writes the results page, as far as it runs without data."""

import re

import pytest

from benchmarks.machine import markdown, put_on_page
from tests.helpers import ROOT

PAGE = ROOT / "docs" / "results.md"


def test_a_table_replaces_its_own_place_and_nothing_else(tmp_path):
    page = tmp_path / "page.md"
    text = "a\n<!-- one -->\n{}<!-- end -->\nb\n<!-- two -->\n<!-- end -->\n"
    page.write_text(text.format(""))
    for value in (1.0, 2.26):
        put_on_page("one", markdown([{"x": value}, {"y": "\\1"}], digits=1), page)
    table = "| x | y |\n| --- | --- |\n| 2.3 |  |\n|  | \\1 |\n"
    assert page.read_text() == text.format(f"\n{table}\n")
    with pytest.raises(SystemExit, match="one place for the table three"):
        put_on_page("three", "", page)


def test_the_readme_repeats_only_figures_of_the_results_page():
    headline = (ROOT / "README.md").read_text().split("## Headline figures")[1].split("\n## ")[0]
    figures = set(re.findall(r"\d+\.\d+", headline))
    assert len(figures) > 5
    assert figures <= set(re.findall(r"\d+\.\d+", PAGE.read_text()))
