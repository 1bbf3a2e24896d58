"""Workers: where the tasks of a search run."""
