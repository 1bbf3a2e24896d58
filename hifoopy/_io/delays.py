"""The input, output and transport delays of MATLAB's models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hifoopy._checks import as_array, format_shape
from hifoopy._io.groups import Channels
from hifoopy._plants.delay.model import DelayPlant
from hifoopy._plants.delay.terms import as_delays, delayed
from hifoopy._plants.operator import Interconnection
from hifoopy._plants.plant import Plant
from hifoopy._system import System
from hifoopy._typing import Array

# Their names in modern objects, in old ones and in structs.
_KINDS = {"input": "input", "td": "input", "output": "output", "io": "io", "iomatrix": "io"}


def stated_delays(properties: Mapping[str, Any]) -> dict[str, Array] | None:
    """Those that are not zero among these properties; None if there are others, such as internal delays."""
    given = {
        key.replace("delay", ""): each for key, each in properties.items() if "delay" in key or key == "td"
    }
    if isinstance(given.get(""), Mapping):
        given |= {str(key).lower(): each for key, each in given.pop("").items()}
    arrays = {key: as_array(() if each is None else each, "a delay") for key, each in given.items()}
    # An internal delay adds rows and columns to the matrices even while it is zero.
    if np.size(arrays.get("internal", ())) or any(
        each.any() for key, each in arrays.items() if key not in _KINDS
    ):
        return None
    return {_KINDS[key]: each for key, each in arrays.items() if each.any()}


def with_delays(plant: Plant, channels: Channels | None, like: Plant, delays: Mapping[str, Array]) -> Any:
    """The plant with these delays, divided by the channels as `like` is. Sampled, they count periods."""
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D]])
    (p, m), total = D.shape, np.zeros(D.shape)
    for kind, value in delays.items():
        shape, name = {"input": (1, m), "output": (p, 1), "io": (p, m)}[kind], f"the {kind} delay"
        if value.size > 1 and value.squeeze().shape != np.empty(shape).squeeze().shape:
            raise ValueError(
                f"{name} is {format_shape(value.shape)}, but there are {m} inputs and {p} outputs"
            )
        total += as_delays(value, name).reshape(shape if value.size > 1 else ())
    nz, nw = plant.D11.shape
    w, u, z, y = channels or (range(nw), range(nw, m), range(nz), range(nz, p))
    rows, columns = [*y, *z], [*u, *w]
    B, C = np.hstack([plant.B1, plant.B])[:, columns], np.vstack([plant.C1, plant.C])[rows]
    whole = Interconnection(System(plant.A, B, C, D[rows][:, columns], plant.dt))
    model = DelayPlant._of(delayed(whole, total[rows][:, columns] * (plant.dt or 1)), like)
    return model._dense or model
