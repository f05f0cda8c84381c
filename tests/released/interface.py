"""Describe the public interface, a line for each name, flag and argument.

`python tests/released/interface.py`, with a release on PYTHONPATH, prints that release's lines.
"""

import argparse
import inspect

import torchsep
from torchsep.cli.parser import build_parser


def public_names(holder=torchsep, prefix=""):
    """Each dotted name in the package, its public modules and its classes, with its object."""
    if inspect.ismodule(holder):
        names = holder.__all__
    else:
        own = [cls for cls in holder.__mro__ if cls.__module__.startswith("torchsep")]
        names = sorted({name for cls in own for name in vars(cls) if name[0] != "_"})
    for name in names:
        yield prefix + name, (value := getattr(holder, name))
        if inspect.ismodule(value) or inspect.isclass(value):
            yield from public_names(value, f"{prefix}{name}.")


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = place if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else "keyword"
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({where}: {parameter.name}{default})"
        yield f"{name}({where}: {parameter.name})"  # one that was required may gain a default


def _flags(parser):
    for action in parser._actions:
        yield from (f"{parser.prog} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _flags(command)


def interface():
    lines = list(_flags(build_parser()))
    for name, value in public_names():
        lines += [
            name,
            *(_arguments(name, value) if callable(value) and "Warning" not in name else ()),
        ]
    return sorted(set(lines))


if __name__ == "__main__":
    print("\n".join(interface()))
