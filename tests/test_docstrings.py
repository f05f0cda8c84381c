"""Every public name says what it takes and gives, and its examples run."""

import doctest
import inspect
import re

import pytest
import torch

import torchsep
from tests.released.interface import public_names

# The fields of a class are described in the class's own docstring.
PUBLIC = {
    name: value
    for name, value in public_names()
    if callable(value) or inspect.ismodule(value) or isinstance(value, property)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments_and_result(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__ or "")
    assert text.partition("\n")[0].endswith(".")
    assert not text.startswith(f"{name}(")  # what a dataclass writes in place of a docstring
    if callable(value) and name != "RigWarning":
        signature = inspect.signature(value)
        described = re.findall(r"^    (\w+): ", text.partition("Returns:")[0], re.M)
        assert described == [argument for argument in signature.parameters if argument != "self"]
        if not inspect.isclass(value):
            assert ("Returns:" in text) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in str(PUBLIC[name].__doc__)])
def test_its_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "torchsep": torchsep}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        assert doctest.DocTestRunner().run(example).failed == 0
