"""From a model's groups of inputs and outputs to the signals w, u, z and y."""

import warnings
from typing import NamedTuple

from hifoopy._plants.plant import Plant

Groups = dict[str, list[float]]

# For each side, the names of the performance channels' groups and of the controller's. MATLAB's mktito
# and HIFOO use U1, U2, Y1 and Y2; Octave's mktito uses W, U, Z and V.
_ROLES = {
    "input": (("u1", "w", "disturbance", "disturbances"), ("u2", "u", "control", "controls")),
    "output": (("y1", "z", "performance"), ("y2", "y", "v", "measurement", "measurements")),
}


class Channels(NamedTuple):
    """The positions of each signal among the inputs or the outputs."""

    w: list[int]
    u: list[int]
    z: list[int]
    y: list[int]


def grouped_channels(
    plant: Plant, groups: list[Groups], nmeas: int | None, ncon: int | None
) -> Channels | None:
    """What the groups of inputs and of outputs mean; None if `nmeas` and `ncon` say otherwise."""
    if len(plant.input_names) > plant.ncon:
        raise ValueError("the plant has both groups of channels and B1 or C1; remove the one or the other")
    w, u, input_remarks = _split(groups[0], "input", plant.ncon)
    z, y, output_remarks = _split(groups[1], "output", plant.nmeas)
    remarks = input_remarks + output_remarks
    if bool(w) != bool(z):
        remarks.append(
            "the disturbances are left out, as no output is a performance output"
            if w
            else "the performance outputs are left out, as no input is a disturbance"
        )
        w, z = [], []
    if nmeas not in (None, len(y)) or ncon not in (None, len(u)):
        return None
    if remarks and None in (nmeas, ncon):
        warnings.warn(
            f"Of the model's channels, {'; '.join(remarks)}. Name the groups of inputs U1 (disturbances) and "
            "U2 (controls), and those of outputs Y1 (performance) and Y2 (measurements); or, if the controls "
            "and measurements come last, give their numbers to load_plant as ncon and nmeas",
            stacklevel=2,
        )
    return Channels(w, u, z, y)


def _split(groups: Groups, side: str, count: int) -> tuple[list[int], list[int], list[str]]:
    """The performance channels, the controller's channels, and what the user should know of them."""
    for name, channels in groups.items():
        if not set(channels) <= set(range(1, count + 1)):
            raise ValueError(
                f"the {side} group {name} holds {channels!s:.60}, but the {side}s are 1 to {count}"
            )
    performance, feedback = (
        list(dict.fromkeys(int(i) - 1 for name in groups if str(name).lower() in names for i in groups[name]))
        for names in _ROLES[side]
    )
    rest = sorted(set(range(count)) - {*performance, *feedback})
    role = "control" if side == "input" else "measurement"
    if not feedback:
        if not rest:
            raise ValueError(f"the {side} groups {', '.join(groups)} leave no {role}")
        unknown = [str(name) for name in groups if str(name).lower() not in _ROLES[side][0] and groups[name]]
        remark = f"those in the {side} groups {', '.join(unknown)} are taken for {role}s"
        return performance, rest, [remark] * bool(unknown)
    if not performance:
        return rest, feedback, []
    remark = f"the {side}s {[i + 1 for i in rest]} are left out, as no known group holds them"
    return performance, feedback, [remark] * bool(rest)
