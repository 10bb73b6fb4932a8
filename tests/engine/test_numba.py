"""`engine/compiled.py` leans on parts of numba that are not promised to stay."""

import ast
import inspect
from pathlib import Path

import numba
import pytest
from numba.core import caching, codegen, compiler, runtime

import eccf_cli

# Each with the parameters that it is called with.
PRIVATE = [
    (caching.NullCache, "load_overload", ["self", "sig", "target_context"]),
    (caching.NullCache, "save_overload", ["self", "sig", "cres"]),
    (compiler.CompileResult, "_reduce", ["self"]),
    (compiler.CompileResult, "_rebuild", ["target_context", "libdata"]),
    (compiler.Compiler, "compile_extra", ["self", "func"]),
    (codegen.JITCodeLibrary, "_optimize_final_module", ["self"]),
    (codegen.JITCodeLibrary, "_finalize_final_module", ["self"]),
    (codegen.JITCodeLibrary, "_get_module_for_linking", ["self"]),
    (codegen.JITCodeLibrary, "enable_object_caching", ["self"]),
    (codegen.JITCPUCodegen, "magic_tuple", ["self"]),
    (type(runtime.rtsys), "initialize", ["self", "ctx"]),
]
ADVICE = f"numba {numba.__version__} has changed what eccf_cli/engine/compiled.py relies on"


@pytest.mark.parametrize(("owner", "name", "parameters"), PRIVATE)
def test_a_private_method_is_as_it_was(owner, name, parameters):
    assert hasattr(owner, name), f"{ADVICE}: {owner.__name__}.{name} is gone"
    found = list(inspect.signature(getattr(owner, name)).parameters)
    assert found[: len(parameters)] == parameters, f"{ADVICE}: {name} takes {found}"


def test_the_private_attributes_are_there():
    dispatcher = numba.njit(lambda: 0)
    assert isinstance(vars(dispatcher).get("_cache"), caching.NullCache), f"{ADVICE}: _cache"
    library = dispatcher.targetctx.codegen().create_library("probe")
    for name in ("_final_module", "_finalized"):
        assert hasattr(library, name), f"{ADVICE}: {name}"


def test_only_one_module_reaches_into_numba():
    users = {
        path.name
        for path in Path(eccf_cli.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("numba.core")
    }
    assert users == {"compiled.py"}
