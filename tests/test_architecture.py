import ast
import graphlib
import re
from pathlib import Path

import torchsens

# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    *("errors", "limits", "utils", "process", "noise_levels", "sde", "models"),
    *("statistic", "statistics", "model", "steppers", "estimators", "programs", "backends"),
    *("results", "sampling", "warmup", "checks", "drivers", "inference", "api", "cli"),
]


def test_imports_point_one_way():
    root = Path(torchsens.__file__).parent
    modules = [path for path in root.rglob("*.py") if path.parent != root or path.stem[0] != "_"]
    assert len(modules) > len(LAYERS)
    for path in modules:
        layer = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsens"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert max(map(LAYERS.index, targets)) <= layer, f"{path} imports {node.module}"


def test_no_modules_import_each_other_in_a_circle():
    root, imports = Path(torchsens.__file__).parents[1], {}
    for path in (root / "torchsens").rglob("[a-z]*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports[".".join(path.relative_to(root).with_suffix("").parts)] = {
            target
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for target in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > len(LAYERS)


def test_only_the_migration_asks_which_release_began_a_run():
    files = Path(torchsens.__file__).parent.rglob("*.py")
    asking = {path.stem for path in files if "begun_in" in path.read_text(encoding="utf-8")}
    assert asking == {"ledger", "migration"}


def test_only_the_workarounds_use_private_names_of_torch():
    private = re.compile(
        r"\btorch(\.\w+)*\._[a-zA-Z]|from torch\S* import .*\b_|\._(is_view|schema)\b"
    )
    files = Path(torchsens.__file__).parent.rglob("*.py")
    using = {path for path in files if private.search(path.read_text(encoding="utf-8"))}
    # errors.py only names the frames that a warning skips.
    assert {path.stem for path in using if path.parent.name != "compat"} == {"errors"}


def test_no_two_public_classes_share_a_name():
    files = Path(torchsens.__file__).parent.rglob("*.py")
    text = "".join(path.read_text(encoding="utf-8") for path in files)
    names = re.findall(r"^class ([A-Z]\w*)", text, re.MULTILINE)
    assert {name for name in names if names.count(name) > 1} == set()
