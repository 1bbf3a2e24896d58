from hifoopy._kernels.declarations import load


def pytest_configure(config):
    """Compile once, before the processes that share the tests start."""
    load()
