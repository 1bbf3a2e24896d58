"""The one place where Numba is called."""

import gc
import hashlib
import inspect
import pkgutil
import re
import sys
import threading
from collections.abc import Iterator
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import FunctionType, ModuleType, NoneType
from typing import Any, get_args, get_origin, get_type_hints

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import get_cython_function_address, intrinsic

from hifoopy._kernels.cache import cached_copy
from hifoopy._kernels.declarations import GENERIC, INNER, SMALL, Routine, kernel

_SCALARS = {
    float: types.float64,
    int: types.int64,
    bool: types.boolean,
    complex: types.complex128,
    NoneType: types.none,
}
_lock = threading.Lock()


def load() -> None:
    with _lock:
        thresholds = gc.get_threshold()
        gc.set_threshold(100 * thresholds[0])  # or collecting takes a sixth of the time
        try:
            _load()
        finally:
            gc.set_threshold(*thresholds)


@cache
def _load() -> None:
    members = [member for module in _modules() for member in vars(module).values()]
    for member in members:
        if isinstance(member, Routine) or _is_separate(member):
            _call_of(member)
    with event.install_listener("numba:compile", _Notice()):
        for member in members:
            if isinstance(member, kernel):
                member.compiled = _compiled(member)


@cache
def _modules() -> list[ModuleType]:
    names = (module.name for module in pkgutil.iter_modules(sys.modules[__package__].__path__))
    return [import_module(f"{__package__}.{name}") for name in names]


@cache
def _copy_of(module: str) -> Path:
    return cached_copy(module.rpartition(".")[2], inspect.getsource(sys.modules[module]), _version(module))


@cache
def _version(module: str) -> str:
    """A hash of the module's source, and of those of the kernels that it imports."""
    source = inspect.getsource(sys.modules[module])
    imported = [_version(name) for name in re.findall(rf"^from ({__package__}\.\w+)", source, re.MULTILINE)]
    compiler = inspect.getsource(sys.modules[__name__])
    return hashlib.sha256(repr([compiler, source, imported]).encode()).hexdigest()[:16]


class _Notice(event.Listener):
    """Says once that the kernels are being compiled."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and sys.stderr:
            message = "hifoopy is compiling its inner loop. That takes about half a minute, and happens once."
            print(message, file=sys.stderr, flush=True)
        self.said = True

    def on_end(self, event: Any) -> None:
        pass


class _Namespace(dict[str, Any]):
    """A module's globals as Numba should see them."""

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if isinstance(value, Routine) or _is_separate(value):
            return _call_of(value)
        return _compiled(value) if _is_inlined(value) else value


def _is_separate(value: Any) -> bool:
    return isinstance(value, kernel) or (isinstance(value, FunctionType) and value in INNER)


def _is_inlined(value: Any) -> bool:
    return isinstance(value, FunctionType) and (value in SMALL or value in GENERIC)


def _named(function: Any) -> Iterator[Any]:
    """The globals that a function uses, itself or in what is inlined."""
    function = inspect.unwrap(function)
    for name in function.__code__.co_names:
        yield (value := function.__globals__.get(name, name))
        if _is_inlined(value):
            yield from _named(value)


@cache
def _compiled(marked: Any) -> Any:
    function, callees = inspect.unwrap(marked), list(filter(_is_separate, _named(marked)))
    code = function.__code__.replace(co_filename=str(_copy_of(function.__module__)))
    copy = FunctionType(code, _Namespace(function.__globals__))
    if marked in GENERIC:
        return numba.njit(inline="always")(copy)
    for callee in callees:
        _compiled(callee)
    # Counting references would take most of the time of a function that makes no array.
    counted = "empty" in _named(marked) or any(
        "array" in str(_signature(f).return_type) for f in (marked, *callees)
    )
    options = {
        "cache": _is_separate(marked),
        "no_cpython_wrapper": not isinstance(marked, kernel),
        "_nrt": counted,
    }
    dispatcher = numba.njit([_signature(marked)], error_model="numpy", no_cfunc_wrapper=True, **options)(copy)
    (result,) = dispatcher.overloads.values()
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(_symbol(marked), address)
    return dispatcher


def _symbol(callee: Any) -> str:
    return (
        f"hifoopy.{callee.name}" if isinstance(callee, Routine) else f"{callee.__module__}.{callee.__name__}"
    )


@cache
def _signature(marked: Any) -> Any:
    *arguments, result = map(_type, get_type_hints(inspect.unwrap(marked), include_extras=True).values())
    return result(*arguments)


@cache
def _type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types(list(map(_type, get_args(hint))))
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types(list(map(_type, fields)), hint)
    _, dtype, dimensions = get_args(hint)
    return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")


@cache
def _call_of(callee: Any) -> Any:
    """A call by symbol. Numba's own call would optimise the callee again in each caller."""
    if isinstance(callee, Routine):
        address = get_cython_function_address(f"scipy.linalg.cython_{callee.library}", callee.name)
        llvmlite.binding.add_symbol(_symbol(callee), address)

    def call(context: Any, *arguments: Any) -> Any:
        if isinstance(callee, Routine):
            return types.int32(types.StarArgTuple.from_types(arguments)), partial(_call_routine, callee)
        wanted = _signature(callee)
        return wanted.return_type(types.StarArgTuple.from_types(wanted.args)), partial(_call_kernel, callee)

    return intrinsic(call)


def _call_kernel(callee: Any, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    convention, kinds = context.call_conv, (signature.return_type, _signature(callee).args)
    function = cgutils.get_or_insert_function(
        builder.module, convention.get_function_type(*kinds), _symbol(callee)
    )
    status, result = convention.call_function(
        builder, function, *kinds, cgutils.unpack_tuple(builder, values[0])
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _call_routine(routine: Routine, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    integer, pointer, references = ir.IntType(32), cgutils.voidptr_t, []
    for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True):
        if isinstance(kind, types.Array):
            references.append(context.make_array(kind)(context, builder, value).data)
        else:
            wide = isinstance(kind, types.Integer) and kind.bitwidth > 32
            references.append(
                cgutils.alloca_once_value(builder, builder.trunc(value, integer) if wide else value)
            )
    info = cgutils.alloca_once_value(builder, integer(0))
    references += [info] * (routine.library == "lapack")
    kind = ir.FunctionType(ir.VoidType(), [pointer] * len(references))
    function = cgutils.get_or_insert_function(builder.module, kind, _symbol(routine))
    builder.call(function, [builder.bitcast(each, pointer) for each in references])
    return builder.load(info)
