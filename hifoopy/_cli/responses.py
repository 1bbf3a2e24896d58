"""Measured responses on the command line."""

import argparse
from typing import Any

import hifoopy as hf
from hifoopy._io.responses.read import read_responses

RESPONSE_OPTIONS = (
    "unstable_poles",
    "integrators",
    "frequency_unit",
    "magnitude_unit",
    "phase_unit",
    "columns",
    "shape",
    "index",
)


def add_response_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading a measured frequency response").add_argument
    add("--unstable-poles", type=int, metavar="N", help="the process's unstable poles (default: 0)")
    add("--integrators", type=int, metavar="N", help="its poles below the measured band (default: 0)")
    add(
        "--frequency-unit", metavar="UNIT", help="Hz, kHz, rpm, rad/s or rad/sample, if the file does not say"
    )
    add("--magnitude-unit", metavar="UNIT", help="dB or abs, likewise")
    add("--phase-unit", metavar="UNIT", help="deg or rad, likewise")
    add("--columns", metavar="NAMES", help="what each column holds, as in frequency,magnitude,phase")
    add("--shape", type=_shape, metavar="P,M", help="the outputs and inputs, if an array leaves them open")
    add("--index", type=int, metavar="K", help="which of several responses to read, from 0 (default: all)")


def read_measured(source: str, options: dict[str, Any]) -> list[hf.Measured]:
    for name in options.keys() - {*RESPONSE_OPTIONS, "variable", "dt"}:
        raise ValueError(f"--{name} does not apply to a frequency response, which {source} holds")
    if "index" in options:
        return [hf.Measured(source, **options)]
    count = len(read_responses(source, **options).values)
    return [hf.Measured(source, **options, index=index) for index in range(count)]


def _shape(text: str) -> tuple[int, ...]:
    parts = text.strip("()").replace("x", ",").split(",")
    if len(parts) != 2 or not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(
            f"expected the numbers of outputs and inputs, as in 1,2, not {text!r}"
        )
    return tuple(map(int, parts))
