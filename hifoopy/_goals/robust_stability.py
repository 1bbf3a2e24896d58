"""What `Stabilize` asks of a plant with uncertain dynamics."""

from dataclasses import dataclass

from hifoopy._goals.channels import PeakGoal
from hifoopy._plants.kind import Feedback, PlantKind


@dataclass(frozen=True, repr=False)
class RobustStability(PeakGoal):
    """The peak of μ without a channel. Below 1, the loop is stable for every Δ."""

    def _name(self, plant: PlantKind) -> str:
        return "μ of robust stability"

    def _concerned(self, plants: list[PlantKind]) -> list[PlantKind]:
        return [plant for plant in super()._concerned(plants) if plant.has_perturbations]

    def _feedback(self, plant: PlantKind, order: int) -> Feedback:
        return plant.feedback(order)
