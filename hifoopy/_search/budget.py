"""How many evaluations a problem gets. That follows from its size alone, never from the clock."""

from hifoopy._search.problem import Problem

# Up to this many states the limit rises, as such plants have more local optima. Beyond, it falls as fast as
# the cost of an evaluation rises.
LARGE_PLANT, COST_EXPONENT = 60, 2.3
# An order on the way to the one asked for gets this share of its own limit.
LOWER_ORDER_SHARE = 0.25


class Budget:
    """Counts of evaluations, and of starts in a wave. The numbers were tuned on COMPleib as a whole."""

    def __init__(self, problem: Problem, final: bool = True) -> None:
        size, models = problem.parametrization.size, problem.request.models
        states = max(model.plant.nstates for model in models) + problem.order
        cost = max(1.0, states / LARGE_PLANT) ** COST_EXPONENT
        # A blurred descent takes longer to show its worth, and its evaluations are cheap.
        stretch = 1 + problem.landscape.blurs
        total = 400 * (min(size, 20) + 4) * min(max(1, states / 20), 3) * stretch**1.5 / cost

        self.brief = int(min(27 + 3.4 * size, 136) * stretch / cost**0.2)  # a start's first slice
        self.total = max(total * (1.0 if final else LOWER_ORDER_SHARE), 6 * self.brief)
        self.polish = int(total / 12)
        self.certificate = int(min(6 * size + 12, total / 20))
        self.first_wave = 3 if states < 40 else 4
        self.wave = 6 if total > 25 * self.brief else 4
        # Waves overlap after this many evaluations: two seconds' worth.
        self.overlap = 4000 / (1 + (states / 30) ** COST_EXPONENT) / len(models)
