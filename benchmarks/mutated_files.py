"""Load truncated and mutated plant files under a cap on memory and time.

Each must give a valid plant or a ValueError. Anything else, a warning included, is a failure, and the exit
status is 1. A crash ends the run. Needs a POSIX system, and a checkout for the tests' writers of files.

    python benchmarks/mutated_files.py [--count 2000] [--seed 0] [--formats json mat7 ...]
"""

import argparse
import re
import resource
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import scipy.sparse

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plant_files import MATRICES, WITH_STRUCTS, WRITERS, write_modern_ss

from hifoopy import load_plant

MEMORY_BYTES = 2**31
SECONDS = 30
FORMATS = WRITERS | {"modern-ss": write_modern_ss}
WORDS = [b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"\0\0\1\0", b"\x0e\0\0\0"]
NUMBERS = [b"999999999999", b"-1", b"0", b"1e999", b"nan", b"4000", b"", b"1,5", b"[[]]", b'"']


class OutOfTime(BaseException):
    """Not an Exception, so that no reader can take it for damage."""


def out_of_time(*_):
    raise OutOfTime


def mutate(data, rng):
    """The bytes, cut short or changed in one of the ways that disks, transfers and editors change them."""
    start, end = sorted(rng.integers(len(data), size=2))
    match rng.integers(6):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + data[start + rng.integers(1, 17) :]
        case 2:
            return data[:end] + data[start:]
        case 3:
            start -= start % 4
            return data[:start] + WORDS[rng.integers(len(WORDS))] + data[start + 4 :]
        case 4 if number := re.compile(rb"\d+").search(data, start):
            return data[: number.start()] + NUMBERS[rng.integers(len(NUMBERS))] + data[number.end() :]
    changed = np.frombuffer(data, np.uint8).copy()
    changed[rng.integers(len(data), size=rng.integers(1, 5))] ^= np.uint8(rng.integers(1, 256))
    return changed.tobytes()


def write_sample(path, name, rng):
    variables = MATRICES | {"Ts": 0.1}
    if rng.random() < 0.5:
        variables["A"] = scipy.sparse.csc_array(variables["A"])
    FORMATS[name](path, {"P": variables} if name in WITH_STRUCTS and rng.random() < 0.5 else variables)


def outcome(path):
    signal.alarm(SECONDS)
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", UserWarning)  # remarks on the file, such as on an empty column
            plant = load_plant(path)
    except ValueError as error:
        return "failed" if re.search("not enough memory|Warning", str(error)) else "refused"
    except (Exception, OutOfTime) as error:
        print(f"{path.name}: {error!r}", file=sys.stderr)
        return "failed"
    finally:
        signal.alarm(0)
    plants = plant if isinstance(plant, list) else [plant]
    is_valid = all(np.isfinite(np.block([[P.A, P.B], [P.C, P.D]])).all() and P.dt >= 0 for P in plants)
    return "loaded" if is_valid else "failed"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    signal.signal(signal.SIGALRM, out_of_time)

    counts, slowest = defaultdict(Counter), defaultdict(float)
    for index in range(arguments.count):
        name = arguments.formats[index % len(arguments.formats)]
        rng = np.random.default_rng([arguments.seed, index])
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"{name}-{index}")
            write_sample(path, name, rng)
            victim = rng.choice(sorted(path.iterdir())) if path.is_dir() else path
            victim.write_bytes(mutate(victim.read_bytes(), rng))
            start = time.perf_counter()
            counts[name][outcome(path)] += 1
            slowest[name] = max(slowest[name], time.perf_counter() - start)

    print("| Format | Valid plant | Clean error | Failure | Slowest, s |\n|---|---|---|---|---|")
    counts["all"], slowest["all"] = sum(counts.values(), Counter()), max(slowest.values())
    for name, count in counts.items():
        print(
            f"| {name} | {count['loaded']} | {count['refused']} | {count['failed']} | {slowest[name]:.2f} |"
        )
    return 1 if counts["all"]["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
