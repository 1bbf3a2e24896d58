"""Steering of an exact penalty (Curtis, Mitchell and Overton 2017)."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

Proposal = TypeVar("Proposal")


class Steering(NamedTuple):
    """A step must remove this `share` of the violation that a step for feasibility alone would.

    Until it does, the penalty is multiplied by `factor`: at most `rounds` times, and only within `limits`.
    """

    share: float
    factor: float
    rounds: int
    limits: tuple[float, float]

    def correct(
        self,
        step: Proposal,
        penalty: float,
        violation: float,
        solve: Callable[[float, float], Proposal],
        removed: Callable[[Proposal], float],
        noise: Callable[[Proposal], float],
    ) -> tuple[Proposal, float] | None:
        """The step and penalty to use, or None if `step` removes its share of the whole `violation`.

        `solve(penalty, weight)` gives the step with that weight on the objective. `removed` tells how much of
        the linearised violation a step removes, to within `noise`.
        """
        if removed(step) >= self.share * violation - noise(step):
            return None
        wanted = self.share * removed(solve(penalty, 0.0))
        for _ in range(self.rounds):
            if removed(step) >= wanted - noise(step) or not self.limits[0] <= penalty < self.limits[1]:
                break
            penalty *= self.factor
            step = solve(penalty, 1.0)
        return step, penalty
