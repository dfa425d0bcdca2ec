"""The package's layers depend on each other one way, and keep to their seams."""

import ast
import graphlib
from pathlib import Path

import pytest

import torchmnorm as tm

PACKAGE = Path(tm.__file__).parent
# Each imports only itself and those before it. docs/architecture.md says what they hold.
LAYERS = [
    "_C",
    "_runtime",
    "_inputs",
    "_numerics",
    "_methods",
    "_ops",
    "_structures",
    "_margins",
    "_models",
    "_fitting",
    "_functions",
    "_distributions",
    "nn",
    "_compat",
]
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in sorted(PACKAGE.rglob("*.py"))
}
# Any structure's class may be told from a tensor.
INTERFACES = {"Structure", "Term"}


def layer(module):
    """The modules at the top only export, and come last."""
    name = f"{module}.".split(".")[1]
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def nodes(tree, typing):
    yield tree
    for child in ast.iter_child_nodes(tree):
        if typing or not (isinstance(child, ast.If) and "TYPE_CHECKING" in ast.unparse(child.test)):
            yield from nodes(child, typing)


def imports(tree, typing=True):
    """The package's modules that are imported anywhere, inside functions too."""
    found = set()
    for node in nodes(tree, typing):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                found.add(name if name in TREES or name == "torchmnorm._C" else node.module)
    return {name for name in found if name.split(".")[0] == "torchmnorm"}


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS[1:])
    loose = {path.name for path in PACKAGE.glob("_*.py")}
    assert loose == {"__init__.py"}


def test_imports_go_one_way():
    pairs = [(module, name) for module, tree in TREES.items() for name in sorted(imports(tree))]
    assert [(module, name) for module, name in pairs if layer(name) > layer(module)] == []


def test_no_modules_import_each_other():
    graph = {module: imports(tree, typing=False) for module, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(TREES)


def test_an_import_inside_a_function_counts():
    tree = ast.parse("def f():\n    from torchmnorm import nn, pmnorm")
    assert imports(tree) == {"torchmnorm.nn", "torchmnorm"}


def test_no_folder_holds_much_more_than_a_dozen_files():
    for folder in {path.parent for path in PACKAGE.glob("*/**/*.py")}:
        assert len([p for p in folder.glob("*.py") if p.name != "__init__.py"]) <= 14, folder.name


def names_in(*trees):
    found = [node for tree in trees for node in ast.walk(tree)]
    return {getattr(node, "id", None) or getattr(node, "attr", None) for node in found}


def structure_classes():
    trees = [tree for module, tree in TREES.items() if layer(module) == layer("._structures")]
    classes = [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    found = set(INTERFACES)
    for _ in classes:
        found |= {node.name for node in classes if names_in(*node.bases) & found}
    return found - INTERFACES


def questions(tree, kinds):
    """The places that test for one of these names."""
    for node in ast.walk(tree):
        is_test = isinstance(node, ast.Call) and names_in(node.func) & {"isinstance", "issubclass"}
        if (is_test or isinstance(node, (ast.Compare, ast.pattern))) and names_in(node) & kinds:
            yield ast.unparse(node)


def test_only_the_structures_ask_which_structure_they_have():
    kinds = structure_classes() | {"KIND"}
    assert {"Dense", "LowRank"} <= kinds
    exempt = layer("._structures"), layer("._compat")
    others = {module: tree for module, tree in TREES.items() if layer(module) not in exempt}
    assert [(name, q) for name, tree in others.items() for q in questions(tree, kinds)] == []


@pytest.mark.parametrize(
    "code", ["isinstance(s, (int, tm.Dense))", "type(s) is Dense", "match s:\n case Dense(): pass"]
)
def test_a_question_is_noticed(code):
    assert list(questions(ast.parse(code), {"Dense"}))
