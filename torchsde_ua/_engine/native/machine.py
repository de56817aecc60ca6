"""Compiles LLVM IR to a function in this process, with llvmlite, and runs the driver on several threads."""

import ctypes
import functools
import importlib.metadata
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from ..._equation import private
from . import store
from .graph import Unsupported
from .vectors import TILE

_FUNCTIONS_KEPT = 256
_OLDEST_NUMBA = 0, 62  # as in setup.cfg
_PAUSE_SOFT = 1  # `omp_pause_soft` of the OpenMP standard


class Function(NamedTuple):
    """Machine code that is loaded in this process."""

    address: int
    owner: Any  # keeps the code's memory alive


class NoNumba(Unsupported):
    """No step can become a loop, because numba is missing, too old or broken."""


def available() -> bool:
    return numba_fault() is None


@functools.cache
def numba_fault() -> str | None:
    """Return why numba cannot give the driver, or None if it can."""
    try:
        version = importlib.metadata.version("numba")
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_NUMBA:
            return f"numba {version} is too old"
        driver()
    except importlib.metadata.PackageNotFoundError:
        return "numba is not installed"
    except (ImportError, OSError) as error:
        return f"numba cannot be imported ({error})"
    except Unsupported as reason:
        return f"numba cannot compile ({reason})"
    return None


@functools.lru_cache(_FUNCTIONS_KEPT)
def load(source: str) -> Function:
    """Return the function `entry_point` of this LLVM IR."""
    return _load(source, lambda: source)


@functools.cache
def driver() -> Function:
    """Return the compiled driver."""

    def source() -> str:
        from . import driver  # numba is slow to import, and not needed once its result is stored

        return driver.source()

    files = (Path(__file__).with_name(name).read_text(encoding="utf-8") for name in ("driver.py", "fields.py"))
    return _load("".join((*files, str(TILE))), source)


def _load(recipe: str, source: Callable[[], str]) -> Function:
    """Load the code that is stored under `recipe` for this CPU, and compile `source()` if there is none."""
    import llvmlite
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)

    def build() -> bytes:
        text = source()
        for name in set(re.findall(r"call [^@\n]*@(?!llvm\.|each\.)(\w+)", text)):
            if not llvm.address_of_symbol(name):  # LLVM would abort the process on an unknown symbol
                raise Unsupported(f"the C library has no `{name}`")
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = triple, str(target.target_data)
        module.verify()
        return bytes(target.emit_object(module))

    content = store.fetch("\n".join((llvmlite.__version__, triple, cpu, features, recipe)), build)
    engine.add_object_file(llvm.ObjectFileRef.from_data(content))
    engine.finalize_object()
    return Function(engine.get_function_address("entry_point"), (engine, content))


def drive(job: int, threads: int) -> None:
    """Run the driver on the job at this address. The call releases the GIL."""
    address = driver().address
    if threads > 1 and (parallel := _torch_threads()):
        parallel(address, job, threads, 0)
        return
    function = ctypes.CFUNCTYPE(None, ctypes.c_int64)(address)
    if threads == 1:
        function(job)
        return
    with ThreadPoolExecutor(threads) as pool:
        pool.map(function, [job] * threads)


@functools.cache
def _torch_threads() -> Any:
    """Return `GOMP_parallel` of torch's OpenMP runtime, or None if it cannot be found.

    Torch's threads spin while they wait, so they would compete with a separate pool.
    """
    if parallel := _of_openmp("GOMP_parallel"):
        parallel.argtypes, parallel.restype = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 2, None
    return parallel


@functools.cache
def _of_openmp(name: str) -> Any:
    """Return this function of torch's OpenMP runtime, or None if it cannot be found."""
    try:
        return getattr(ctypes.CDLL(private.extension_file), name)
    except (OSError, AttributeError):
        return None


def _release_threads() -> None:
    """End the idle threads of torch's OpenMP runtime, which starts new ones when it next needs them.

    A forked child has none of its parent's threads. GNU's runtime does not know that, and would wait for them forever.
    """
    if pause := _of_openmp("omp_pause_resource_all"):
        pause(_PAUSE_SOFT)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_release_threads)
