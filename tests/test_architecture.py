"""Imports run one way, and the numerical modules know nothing of Dask, Zarr or files."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import sdalgcp_dask as sda

ROOT = Path(sda.__file__).parent
NUMERICAL = ["geometry", "covariance", "covariates", "families", "spec", "formula", "solvers", "inference"]
LAYERS = ["errors", "core", *NUMERICAL, "inputs", "store", "execution", "stages", "posterior", "fitting", "analysis"]
LAYERS += ["outputs", "api", "simulation", "cli"]
MODULES = sorted(path for path in ROOT.rglob("*.py") if not path.name.startswith("__"))
PATCHING = r"\b(patch|patch\.object|(set|del)(attr|item))$"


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
                assert LAYERS.index(rest[0]) <= LAYERS.index(own), f"{path} imports {rest[0]}"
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


def test_the_tests_mirror_the_folders():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders <= set(LAYERS)


def test_only_the_families_and_the_specification_know_a_family_by_name():
    for path in MODULES:
        texts = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
        assert path.name == "family.py" or not texts & {"binomial", "negative_binomial"}, path


def test_inference_knows_only_the_solvers_interface():
    for path in (ROOT / "inference").glob("*.py"):
        assert not [parts for parts in imports(path) if parts[1:3] in (["solvers", "series"], ["solvers", "vecchia"])]


def patched_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) != "self":
            yield node.attr
        elif isinstance(node, ast.Call) and re.search(PATCHING, ast.unparse(node.func)):
            named = node.args[: 1 if isinstance(node.args[0], ast.Constant) else 2]
            yield from re.findall(r"\w+", " ".join(map(ast.unparse, named)))
        elif isinstance(node, ast.For) and "patch.setattr" in ast.unparse(node):
            yield from re.findall(r"\w+", ast.unparse(node.iter))


def test_no_test_or_study_patches_a_private_name():
    project = Path(__file__).parents[1]
    for path in (*project.glob("tests/**/*.py"), *project.glob("workflows/**/*.py")):
        assert not [name for name in patched_names(ast.parse(path.read_text())) if re.match("_[^_]", name)], path
