"""The one place that owns numba's settings, and the only one that uses its private methods.

`tests/engine/test_numba.py` lists those, and pyproject.toml bounds the versions that have them.
"""

import gc
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, codegen, event, serialize
from numba.core.compiler import Compiler, CompileResult
from numba.core.runtime import rtsys

from eccf_cli.arrays import Floats, Ints
from eccf_cli.errors import UsageError
from eccf_cli.runtime import cache

F = TypeVar("F", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise UsageError("eccf cannot run uncompiled. Unset NUMBA_DISABLE_JIT before Python starts.")

# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # They fuse array expressions, which our loops do not have.
}

# Pass these to helpers: numba compiles a function again for each plain integer literal.
ZERO, ONE, TWO, THREE = cast(list[int], list(np.arange(4, dtype=np.int64)))


class _Cache(caching.NullCache):
    """Keeps a function's machine code in `runtime.cache`, in place of numba's own cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _entry(self, signature: Any) -> str:
        return f"{self._name}-{hashlib.sha256(str(signature).encode()).hexdigest()[:12]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        content = cache.read(_builds(context), self._entry(signature))
        if content is None:
            return None
        # Loading needs the runtime alone. Reading in all of numba's compiler would take 0.3 s.
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        content = serialize.dumps(result._reduce())
        cache.write(_builds(result.target_context)[0], self._entry(signature), content)


def _builds(context: Any) -> list[str]:
    """This processor's own, and then the portable ones that it can run."""
    _, processor, features = context.codegen().magic_tuple()
    targets = [(processor, features), *((name, "") for name in cache.portable_processors())]
    usable = targets[:1] if cache.is_building else targets
    return [cache.build_name(Path(__file__).parent, *target) for target in usable]


class _Library(codegen.JITCodeLibrary):
    """Machine code that calls its own copies of its helpers.

    Otherwise the run that compiles it would call the helpers as they were compiled alone. Those may
    sum in another order, so the last digit would differ from that of every later run.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and "eccf_cli" in function.name:
                function.linkage = "internal"


class _HelperLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into its callers, which optimise it there.

    numba would also optimise it alone and make machine code of it, and nothing would run that.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This keeps a copy of the functions for the callers.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _Compiler(Compiler):
    library: type[codegen.JITCodeLibrary] = _Library

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # Compiling makes millions of objects that live on. Looking for garbage takes a tenth of it.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _HelperCompiler(_Compiler):
    library = _HelperLibrary


_HELPER_SETTINGS = _SETTINGS | {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}


def compiled(function: F) -> F:
    """Compile a function that Python calls, and keep its code on disk where that is possible.

    Call it with one set of argument types only (see `floats` and `ints`), so that `eccf compile`
    can build it ahead. Inside it, do not unpack the rows of one array into names: numba types those
    as strided, and loops over them do not vectorise.
    """
    dispatcher = numba.njit(pipeline_class=_Compiler, **_SETTINGS)(function)
    dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, numba.njit(**_HELPER_SETTINGS)(function))


def scalar(function: F) -> F:
    """Compile a helper into the body of its caller's loop, keeping the order of its operations."""
    settings = _HELPER_SETTINGS | {"fastmath": {"contract"}, "forceinline": True}
    return cast(F, numba.njit(**settings)(function))


def floats(array: Any) -> Floats:
    """The array as compiled functions take it: float64, contiguous and writable."""
    return np.require(array, np.float64, ["C", "W", "E"])


def ints(array: Any) -> Ints:
    """The array as compiled functions take it: int64, contiguous and writable."""
    return np.require(array, np.int64, ["C", "W", "E"])


class _Listener(event.Listener):
    callback: Callable[[], None] | None = None

    def on_start(self, _: object) -> None:
        if self.callback:
            self.callback()

    def on_end(self, _: object) -> None:
        pass


_listener = _Listener()
event.register("numba:compile", _listener)


def on_compile(callback: Callable[[], None] | None) -> None:
    """Set what to call whenever a function is not in the cache and has to be compiled."""
    _listener.callback = callback
