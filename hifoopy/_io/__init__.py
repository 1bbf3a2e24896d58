"""Plants and controllers to and from python-control, SciPy and files."""

from hifoopy._checks import as_matrix
from hifoopy._io.convert import as_kinds, as_plants, as_process, as_system, is_plant_list, load_plant
from hifoopy._io.lti import to_statespace
from hifoopy._io.sensitivity import mixed_sensitivity
from hifoopy._io.writing import check_writable, write_atomically, write_controller_mat

__all__ = [
    "as_matrix",
    "as_kinds",
    "as_plants",
    "as_process",
    "as_system",
    "check_writable",
    "is_plant_list",
    "load_plant",
    "mixed_sensitivity",
    "to_statespace",
    "write_atomically",
    "write_controller_mat",
]
