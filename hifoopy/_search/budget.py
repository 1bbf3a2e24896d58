"""How many evaluations a problem gets. That follows from its size alone, never from the clock."""

from hifoopy._search.problem import DesignProblem


class Budget:
    """Counts of evaluations, and of starts in a batch."""

    def __init__(self, problem: DesignProblem, final: bool = True) -> None:
        t, size = problem.request.tuning, problem.parametrization.size
        states = max(plant.nstates for plant in problem.plants) + problem.order
        cost = max(1.0, states / t.large_plant) ** t.cost_exponent
        stretch = t.smoothed_stretch if problem.objective.rugged else 1.0
        growth = min(max(1, states / t.small_plant), t.large_plant / t.small_plant)
        total = (
            t.per_parameter
            * (min(size, t.most_parameters) + t.free_parameters)
            * growth
            * stretch**1.5
            / cost
        )

        least, each, most = t.first_slice
        self.brief = int(min(least + each * size, most) * stretch / cost**0.2)
        self.total = max(total * (1.0 if final else t.lower_order_share), t.least_slices * self.brief)
        self.polish = int(total * t.polish_share)
        flat = any(plant.has_perturbations for plant in problem.plants)
        self.flat_polish = int(total * t.flat_polish_share) * flat
        self.certificate = int(min(t.certificate[0] + t.certificate[1] * size, total * t.certificate[2]))
        self.first_batch = t.first_batch[states >= t.first_batch[2]]
        self.batch = t.batch[bool(total > t.batch[2] * self.brief)]
        self.overlap = t.overlap[0] / (1 + (states / t.overlap[1]) ** t.cost_exponent) / len(problem.plants)
        self.cheap = t.cheap[0] / (1 + (states / t.cheap[1]) ** t.cost_exponent) / len(problem.plants)
        self.cheap *= (
            1.0 if problem.objective.follows_peaks or problem.objective.smoothable else t.smooth_cheap
        )
