"""What a second worker buys, what it costs a small problem, and how soon Ctrl-C is obeyed.

Usage: python benchmarks/workers.py [--plant b767] [--order 2] [--starts N]. It needs two idle cores.
"""

import argparse
import os
import signal
import statistics
import threading
import time

import hifoopy as hf
from hifoopy._parallel.processes import stop_all

SMALL = [[0, 1], [1, -2]], [0, 1], [1, 0]


def timed(*arguments, **options):
    """A design and its wall time, which includes starting the workers."""
    stop_all()
    started = time.perf_counter()
    design = hf.design_controller(*arguments, progress=False, **options)
    return design, time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", default="b767")
    parser.add_argument("--order", type=int, default=2)
    parser.add_argument("--starts", type=int)
    args = parser.parse_args()

    pairs = [[timed(SMALL, objective="spectral_abscissa", workers=n)[1] for n in (1, 2)] for _ in range(9)]
    one, two = map(statistics.median, zip(*pairs, strict=True))
    print(f"two states, order 0: {one:.3f} s with one worker, {two:.3f} s with two")

    (first, one), (second, two) = (
        timed(args.plant, args.order, starts=args.starts, workers=n) for n in (1, 2)
    )
    same = (first.value, first.evaluations) == (second.value, second.evaluations)
    print(f"{args.plant}, order {args.order}: {one:.1f} s with one worker, {two:.1f} s with two")
    print(f"  {one / two:.2f} times faster, with {'the same' if same else 'A DIFFERENT'} answer")

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    for workers in (1, 2):
        delay = 4.0
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        design, seconds = timed(args.plant, args.order, max_time=600, workers=workers)
        print(f"Ctrl-C, workers={workers}: a verified design {seconds - delay:.2f} s later ({design.status})")


if __name__ == "__main__":
    main()
