"""The structured singular value μ of a loop with complex blocks: its bounds, and the worst perturbations."""
