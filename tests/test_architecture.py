"""Imports run one way, and the numerical modules know nothing of Dask, Zarr or files."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import sdalgcp_dask as sda

ROOT = Path(sda.__file__).parent
BASE = {"arrays", "control", "errors", "internals", "limits", "machine", "settings", "sources", "threads"}
LAYERS = [
    "geometry",
    "covariance",
    "covariates",
    "inference",
    "formula",
    "inputs",
    "store",
    "execution",
    "stages",
    "model",
    "prediction",
    "results",
    "figures",
    "api",
    "simulation",
    "cli",
]
NUMERICAL = LAYERS[:4]
MODULES = sorted(path for path in ROOT.rglob("*.py") if not path.name.startswith("__"))


def rank(name):
    return -1 if name in BASE else LAYERS.index(name)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    assert len(MODULES) > 50
    for path in MODULES:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for package, *rest in imports(path):
            if package == "sdalgcp_dask" and rest != ["__version__"]:
                assert rank(rest[0]) <= rank(own), f"{path} imports {rest[0]}"
            assert own not in NUMERICAL or package not in {
                "dask",
                "distributed",
                "zarr",
                "xarray",
                "rasterio",
                "pathlib",
            }, path
            assert package != "pickle", path


def test_no_modules_import_each_other_in_a_circle():
    names = {path: ("sdalgcp_dask", *path.relative_to(ROOT).with_suffix("").parts) for path in MODULES}
    known = set(names.values())
    graph = {
        name: known & {tuple(parts[:end]) for parts in imports(path) for end in (len(parts) - 1, len(parts))}
        for path, name in names.items()
    }
    assert sum(map(len, graph.values())) > 300
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_two_modules_share_a_name():
    assert [name for name, count in Counter(path.stem for path in MODULES).items() if count > 1] == []


def test_the_tests_mirror_the_folders():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders == set(LAYERS)
