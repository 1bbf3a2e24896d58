"""The largest problems accepted; larger ones are refused before anything is allocated."""

# One dense A then takes 134 MB, and each of the search's thousands of evaluations about a minute.
MAX_STATES = 4096

# The rows or columns of any other matrix: a performance output often holds every state and every control.
MAX_SIGNALS = 5000

# A sparse plant's states, and the entries of one of its matrices. On a plane mesh of this size, the factors
# of one complex matrix take about a gigabyte.
MAX_SPARSE_STATES, MAX_NONZEROS = 500_000, 20_000_000

# Above this many states, a design or an analysis keeps a sparse A sparse: one dense evaluation takes seconds.
LARGE_SPARSE = 1000

# BFGS keeps a dense square matrix of this order, 200 MB.
MAX_PARAMETERS = 5000

# The models in one array; every evaluation of a design visits them all.
MAX_MODELS = 10_000

# A file, or one variable of it once decompressed; the largest A takes 400 MB even as text.
MAX_FILE_BYTES = 2**30

# The arrays, cells and structs that are read from one file, and how deeply they may be nested.
MAX_VALUES = 200_000
MAX_DEPTH = 32

# The parameters of one Uncertain. Each gradient by them calls the user's function once for each, and beyond
# this number a few thousand points say little about the box.
MAX_UNCERTAIN = 32

# A loop with delays is solved at hundreds of frequencies, and each delayed signal adds states to its models.
MAX_DELAYED_STATES, MAX_DELAYED_SIGNALS = 200, 50

# A measured response: its inputs or outputs, and its entries times its frequencies. An evaluation visits
# every value, and solves at each frequency for the states of the controller and of the other blocks.
MAX_MEASURED_SIGNALS, MAX_MEASURED_VALUES, MAX_STATES_BESIDE_MEASURED = 12, 500_000, 100
