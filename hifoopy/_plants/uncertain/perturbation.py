"""Values of Δ that a user can put into a diagram."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from hifoopy._measures.mu.lower import rational
from hifoopy._measures.mu.structure import Structure
from hifoopy._plants.model import Saved
from hifoopy._system import System
from hifoopy._typing import Array

if TYPE_CHECKING:
    from control import StateSpace


class Perturbation(Saved, Mapping[str, "StateSpace"], saved_as="perturbation"):
    """For each uncertain block, by the signal that it drives: a real and stable Δ, to follow its weight."""

    def __init__(self, systems: Mapping[str, System]) -> None:
        self._systems = {str(name): System(*system) for name, system in dict(systems).items()}

    @classmethod
    def of(
        cls, operators: Sequence[Any], structure: Structure, b: Array, c: Array, omega: float
    ) -> "Perturbation":
        """That which has the blocks b cᴴ at this frequency, under weights without their phases."""
        parts: dict[str, list[System]] = {}
        for i, operator in enumerate(operators, structure.goal_blocks):
            _, zeros, poles, sampled = operator.block.weight
            point = np.exp(1j * omega) if sampled else 1j * omega / (structure.dt or 1)
            phase = np.angle(point - np.array(zeros)).sum() - np.angle(point - np.array(poles)).sum()
            left = operator.sign * np.exp(-1j * phase) * b[structure.columns == i]
            parts.setdefault(operator.name, []).append(
                rational(left, c[structure.rows == i], omega, structure.dt)
            )
        return cls(
            {
                name: System(*(block_diag(*(part[i] for part in each)) for i in range(4)))._replace(
                    dt=structure.dt
                )
                for name, each in parts.items()
            }
        )

    def __getitem__(self, name: str) -> "StateSpace":
        import control  # which takes longer than a small design

        return control.StateSpace(*self._systems[name], remove_useless_states=False)

    def __iter__(self) -> Iterator[str]:
        return iter(self._systems)

    def __len__(self) -> int:
        return len(self._systems)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Perturbation)
            and list(self) == list(other)
            and all(
                np.array_equal(self._systems[name].as_gain(), other._systems[name].as_gain()) for name in self
            )
        )

    def __repr__(self) -> str:
        orders = (f"{name!r} of order {len(system.A)}" for name, system in self._systems.items())
        return f"<Perturbation: {', '.join(orders)}>"

    def _to_plain(self) -> dict[str, Any]:
        return {"systems": self._systems}
