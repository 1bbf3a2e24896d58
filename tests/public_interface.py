"""Describe the public interface, and compare two descriptions.

A description maps each name to what callers rely on: a list of parameters, a value, or None if it need only
exist. At a release, record it with

    python tests/public_interface.py > tests/fixtures/released.json
"""

import argparse
import dataclasses
import enum
import inspect
import json
from inspect import Parameter

import hifoopy as hf
from hifoopy._cli.parser import make_parser
from hifoopy.solvers._registry import METHODS

OPERATORS = {"__le__", "__ge__", "__getitem__", "__iter__", "__len__", "__contains__"}
INTERNAL = {"bind"}  # documented as such
POSITIONAL = {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}
KEYWORD = {"POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"}
VARIADIC = {"VAR_POSITIONAL", "VAR_KEYWORD"}


def parameters(function):
    """[name, kind, default] of each parameter; the default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is Parameter.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(name, thing):
    if inspect.isclass(thing):
        return describe_class(name, thing) | describe_constructor(name, thing)
    if isinstance(thing, tuple):
        return {f"{name} has {item}": None for item in thing}
    return {name: parameters(thing) if callable(thing) else None}


def describe_constructor(name, cls):
    if issubclass(cls, enum.Enum):
        return {f"{name}.{key}": repr(member.value) for key, member in cls.__members__.items()}
    # A class whose constructor takes private arguments is only ever returned.
    return {} if any(p[0].startswith("_") for p in parameters(cls)) else {f"{name}()": parameters(cls)}


def describe_class(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__ == cls.__module__ or "hifoopy" in base.__module__]
    members = {key for base in ours for key in vars(base)}
    members |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    builtin = [base.__name__ for base in cls.__mro__[:-1] if base.__module__ == "builtins"]
    found = {name: None} | {f"{name}'s base {base}": None for base in builtin}
    for key in sorted(members - INTERNAL):
        if key in OPERATORS:
            found[f"{name}.{key}"] = None
        elif not key.startswith("_"):
            member = getattr(cls, key, None)
            found[f"{name}.{key}"] = (
                parameters(member) if inspect.isroutine(member) and callable(member) else None
            )
    if hasattr(cls, "_fields"):  # one more would break unpacking
        found[f"{name} unpacks to"] = ", ".join(cls._fields)
    return found


def describe_instance(name, instance):
    attributes = instance if isinstance(instance, dict) else getattr(instance, "__dict__", {})
    return {f"{name}.{key}": None for key in attributes if isinstance(key, str) and not key.startswith("_")}


def describe_command(name, parser):
    """Arguments by place and options by flag, as if they were parameters; and how many values each takes."""
    found, arguments = {}, []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, subparser in action.choices.items():
                found |= describe_command(f"{name} {command}", subparser)
            continue
        for flag in action.option_strings or [f"#{sum(a[1] in POSITIONAL for a in arguments) + 1}"]:
            kind = "KEYWORD_ONLY" if action.option_strings else "POSITIONAL_ONLY"
            arguments.append([flag, kind, None if action.required else repr(action.default)])
            repeats = isinstance(action, argparse._AppendAction)
            found[f"{name} {flag}"] = f"nargs={action.nargs}, repeats={repeats}"
    return {name: arguments} | found


def interface():
    found = {"hifoopy.__version__": None} if hasattr(hf, "__version__") else {}
    for module in hf, hf.solvers, hf.solvers.problems:
        for name in module.__all__:
            found |= describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, method in METHODS.items():
        found[f"options of {name}"] = parameters(method.options)

    plant = hf.Plant([[1.0]], [[1.0]], [[1.0]])
    designs = hf.design_orders(
        plant, [0], objective="stabilize", constraints=hf.StableController(), workers=1
    )
    results = {
        "design_orders()": designs,
        "Design.constraints[0]": designs[0].constraints[0],
        "pseudospectra()": hf.pseudospectra(plant, grid=4),
    }
    for name, result in results.items():
        found |= describe_class(f"hifoopy.{name}", type(result))
    found |= describe_instance(
        "hifoopy.solvers.minimize()", hf.solvers.minimize(lambda x: (x @ x, 2 * x), 1.0)
    )
    structures = hf.PID(), hf.Pattern(d=[[1.0]]), hf.Decentralized(), hf.Parametric(lambda k: k, {"k": 1.0})
    for instance in plant, hf.DesignError("", designs[0]), *structures:
        found = describe_instance(f"hifoopy.{type(instance).__name__}", instance) | found
    return found | describe_command("$ hifoopy", make_parser())


def breaks(old, new):
    """What a caller who relied on `old` would miss in `new`."""
    for name, promise in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif isinstance(promise, list) and isinstance(new[name], list):
            yield from (f"{name}: {reason}" for reason in call_breaks(promise, new[name]))
        elif promise is not None and promise != new[name]:
            yield f"{name} was {promise}, and is {new[name]}"


def call_breaks(old, new):
    unmatched = list(new)
    for place, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            heirs = [p for p in new if p[1] == kind]
        else:
            heirs = [p for p in new[place : place + 1] if p[1] in POSITIONAL] if kind in POSITIONAL else new
            heirs = [p for p in heirs if p[0] == name and p[1] in KEYWORD] if kind in KEYWORD else heirs
        if not heirs:
            yield f"{name} can no longer be passed as before"
            continue
        unmatched.remove(heirs[0])
        if default not in (None, heirs[0][2]):
            yield f"the default of {name} was {default}, and is {heirs[0][2]}"
    for name, kind, default in unmatched:
        if default is None and kind not in VARIADIC:
            yield f"{name} is newly required"


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(promise)}" for name, promise in sorted(interface().items()))
    print("{", ",\n".join(lines), "}", sep="\n")
