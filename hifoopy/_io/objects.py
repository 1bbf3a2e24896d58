"""The ss, tf and zpk objects of MATLAB and of Octave's control package."""

import re
from typing import Any

import numpy as np

from hifoopy._checks import as_array
from hifoopy._io.assemble import own_dt
from hifoopy._io.pages import split_pages
from hifoopy._io.properties import export_command, property_fields
from hifoopy._io.transfer import realize, realize_zpk
from hifoopy._io.values import FileError, Instance, decoding, dense

# The properties that hold each class's numbers.
READABLE_MODELS = {"ss": ("a", "b", "c", "d"), "tf": ("num", "den"), "zpk": ("z", "p", "k")}
MODELS = (*READABLE_MODELS, "pid", "pidstd", "genss", "uss", "idss", "idtf")


def is_model(value: Any) -> bool:
    """Whether this is an object that MATLAB's ssdata takes."""
    return isinstance(value, Instance) and value.kind in MODELS


def model_fields(model: Instance, name: str) -> list[dict[str, Any]]:
    """The fields of each model in the object called `name`, or an error with the MATLAB that exposes them."""
    shared = flat_properties(model)
    members = [shared]
    if isinstance(data := shared.get("data"), np.ndarray) and data.dtype == object:  # a modern array
        members = [shared | flat_properties(each) for each in data.ravel("F") if isinstance(each, Instance)]
    needed = {"ts", *READABLE_MODELS.get(model.kind, ())}
    if model.kind not in READABLE_MODELS or not members or any(needed - set(each) for each in members):
        raise FileError(
            f"{name} is a MATLAB {model.kind} object in a form that cannot be read; in MATLAB, run "
            f"{export_command(name)}. That drops delays, groups and names, so apply pade first, and give "
            "nmeas and ncon"
        )
    models = []
    for properties in members:
        common = property_fields(properties, name) | {"dt": properties["ts"]}
        models += [common | matrices for matrices in _matrices(model.kind, properties)]
    return models


def _matrices(kind: str, properties: dict[str, Any]) -> list[dict[str, Any]]:
    """The state-space matrices of each model. Old objects keep an array's models in further dimensions."""
    if kind == "ss":
        return split_pages({key.upper(): properties[key] for key in "abcde" if key in properties})
    sampled = bool(own_dt({"dt": properties["ts"], "A": ()}))
    with decoding():
        parts = [dense(properties[key]) for key in READABLE_MODELS[kind]]
        stacks = [np.moveaxis(part.reshape((*part.shape[:2], -1), order="F"), 2, 0) for part in parts]
        pages = [
            [[list(map(_entry, row)) for row in page] for page in model]
            for model in zip(*stacks, strict=True)
        ]
        if len({stack.shape for stack in stacks}) > 1 or not stacks[0].size:
            raise ValueError("the parts of a transfer function differ in size")
    if kind == "tf":
        return [realize(num, den, sampled) for num, den in pages]
    return [realize_zpk(z, p, as_array(k, "the gain"), sampled) for z, p, k in pages]


def flat_properties(model: Instance) -> dict[str, Any]:
    """One flat dictionary. Old objects keep a part in a parent `lti`, and modern ones in `Data_`."""
    own = {re.sub("_$", "", key).lower(): value for key, value in (model.fields or {}).items()}
    if "tsam" in own:  # Octave's name
        own["ts"] = own["tsam"]
    parts = [own[key] for key in ("lti", "data") if isinstance(own.get(key), Instance)]
    return own | (flat_properties(parts[0]) if parts else {})


def _entry(value: Any) -> Any:
    """The coefficients, roots or gain of one entry. Octave wraps a polynomial in an object."""
    return dense(flat_properties(value)["poly"] if isinstance(value, Instance) else value)
