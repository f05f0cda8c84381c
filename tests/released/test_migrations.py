"""Each migration by itself. The tests beside this one open the files that releases wrote."""

import pickle
from importlib import import_module

import pytest

from torchsep.jobs.migrations import PICKLED_CLASSES, migrated_record


@pytest.mark.parametrize(("old", "name", "home"), PICKLED_CLASSES)
def test_an_old_pickle_finds_its_class_and_a_program_nothing_else(old, name, home):
    found = pickle.loads(f"ctorchsep.{old}\n{name}\n.".encode())
    assert found is getattr(import_module(f"torchsep.{home}"), name)
    assert not hasattr(import_module(f"torchsep.{old}"), "Separator")


def test_a_record_without_hashes_becomes_steps_and_files():
    step = {"defaulted": [], "complete": True}
    report = step | {"settings": {}, "outputs": {"report.html": [9, 2, 2]}}
    old = step | {"settings": {"command": "meeting"}, "outputs": {"ada.wav": [7, 1, 1]}}
    record = migrated_record(old | {"additions": {"report": report}})
    assert {name: step["outputs"] for name, step in record["steps"].items()} == {
        "result": ["ada.wav"],
        "report": ["report.html"],
    }
    page = {"command": "meeting", "step": "report", "stamp": [9, 2, 2], "sha256": None}
    assert record["files"]["report.html"] == page
    assert migrated_record(current := record | {"version": 2}) is current
