"""`design_controller` and its kin, which join the other packages."""
