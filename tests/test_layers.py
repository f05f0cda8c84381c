"""Imports point downwards, make no circle, and leave other modules' private names alone."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.helpers import ROOT

FEATURES = {"separation", "meeting", "diarization", "bleed", "transcription"}
LAYERS = [
    {"runtime"},
    {"dsp"},
    {"io"},
    {"rig", "results"},
    FEATURES,
    {"separator", "enhancer", "debleeder", "configured", "library"},
    {"functional", "metrics", "plots", "demo", "jobs"},
    {"cli", "__main__", "__init__"},
]
LEVELS = {name: index for index, names in enumerate(LAYERS) for name in names}
MIGRATIONS = "jobs.migrations"  # it imports nothing of the package, so anything may import it
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}


def parsed(sources):
    return {name: ast.parse(text) for name, text in sources.items()}


PACKAGE = parsed(
    {
        ".".join(path.relative_to(ROOT / "torchsep").with_suffix("").parts): path.read_text()
        for path in (ROOT / "torchsep").rglob("*.py")
    }
)


def imports(tree, modules):
    """Each module of the package that is imported, even within a function, and the name taken."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                dotted = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if dotted[0] == "torchsep":
                    whole, parent = ".".join(dotted[1:]), ".".join(dotted[1:-1])
                    is_module = whole in modules or f"{whole}.__init__" in modules
                    yield whole if is_module else parent, dotted[-1]


def upward_imports(modules):
    for name, tree in modules.items():
        for imported, _ in imports(tree, modules):
            if imported not in ("", MIGRATIONS):
                own, other = (LEVELS[dotted.split(".")[0]] for dotted in (name, imported))
                if other > own or name == MIGRATIONS:
                    yield name, imported


def imports_past_a_pipeline(modules):
    """One feature uses another only through that one's pipeline."""
    for name, tree in modules.items():
        for imported, _ in imports(tree, modules):
            own, (other, _, module) = name.split(".")[0], imported.partition(".")
            if {own, other} <= FEATURES and own != other and module != "pipeline":
                yield name, imported


def circles(modules):
    graph = {name: {to for to, _ in imports(tree, modules)} for name, tree in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield error.args[1]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def private_uses(modules):
    """Private names that are imported, or that are attributes which only other modules define."""
    defined = {module: set() for module in modules}
    for module, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[module].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[module].add(node.id)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[module] |= {node.attr} if ast.unparse(node.value) == "self" else set()
    anywhere = set().union(*defined.values())
    for module, tree in modules.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used = (used & anywhere) - defined[module]
        used |= {name for _, name in imports(tree, modules)}
        yield from ((module, name) for name in used if is_private(name))


@pytest.mark.parametrize("faults", [upward_imports, imports_past_a_pipeline, circles, private_uses])
def test_the_package_has_no_such_fault(faults):
    assert not list(faults(PACKAGE))


@pytest.mark.parametrize(
    ("faults", "first", "second"),
    [
        (upward_imports, "import torchsep.bleed.b", ""),
        (imports_past_a_pipeline, "", "from torchsep.meeting.masks import f"),
        (circles, "def f():\n from torchsep.bleed import b", "from torchsep.dsp.a import f"),
        (private_uses, "_x = 1", "from torchsep.dsp.a import _x"),
        (private_uses, "class A:\n def _run(self): ...", "def f(a): a._run()"),
        (private_uses, "class A:\n def f(self): self._x = 1", "def f(a): a._x = 2"),
    ],
)
def test_each_fault_is_seen(faults, first, second):
    assert list(faults(parsed({"dsp.a": first, "bleed.b": second})))
