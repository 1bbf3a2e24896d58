"""What a controller achieves for one goal or constraint."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """One goal or constraint on one plant.

    Attributes
    ----------
    name : str
    plant : int or None
        Index in the list of plants, where one applies.
    value : float
        Before weighting.
    weight : float
    bound, slack : float or None
        For a constraint: its bound, and the margin by which it holds (negative if violated).
    met : bool or None
        Whether a constraint holds, or a specification's value is at most 1. None for a goal with no bound.
    maximised : bool
        Whether a larger value is better, as for the distance to instability.
    """

    name: str
    plant: int | None
    value: float
    weight: float = 1.0
    bound: float | None = None
    slack: float | None = None
    met: bool | None = None
    maximised: bool = False

    def __str__(self) -> str:
        where = "" if self.plant is None else f" on plant {self.plant}"
        extras = {
            "weight": None if self.weight == 1 else self.weight,
            "bound": self.bound,
            "slack": self.slack,
        }
        details = "".join(f", {name} {number:.6g}" for name, number in extras.items() if number is not None)
        return f"{self.name}{where}: {self.value:.6g}{details}"
