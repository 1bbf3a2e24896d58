"""The text of the C file."""

import textwrap
import zlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hifoopy._result.export.laws import Law
from hifoopy._result.export.names import identifiers, quoted

Signals = tuple[Sequence[str], Sequence[str]]  # inputs, outputs

_FILE = """\
/* A sampled controller, written by hifoopy. C99; it needs no library and no heap.
 *
 * Period: {period}. Once in each period, sample the inputs, call the step
 * function, and hold its outputs until the next call. Call the reset function first.
 *
 * Sign: out = +K in. No minus sign is implied: give each input as the design names it,
 * so an error e = r - y as that difference, and a measurement as it is.
 *
{remarks}
 *
 * Either #include this file in one source file, or compile it by itself; other source
 * files then #define {name}_DECLARATIONS_ONLY before they #include it.
 * Do not compile it with -ffast-math, which undoes the compensated sums.
 */
#ifndef {name}_DECLARED{mark}
#define {name}_DECLARED{mark}

typedef {precision} {name}_real;
#define {name}_PERIOD {dt}
{declarations}
#endif

#if !defined({name}_DECLARATIONS_ONLY) && !defined({name}_DEFINED{mark})
#define {name}_DEFINED{mark}
{add}{definitions}
#endif
"""

_ADD = """
/* Kahan's sum: at fast sampling an increment may be smaller than the state's last digit. */
static void {name}_add({name}_real *sum, {name}_real *carry, {name}_real increment)
{{
    const {name}_real wanted = increment + *carry, total = *sum + wanted;
    *carry = wanted - (total - *sum);
    *sum = total;
}}
"""

_RESET = "void @_reset(@_state *state)"
_STEP = "void @_step(@_state *state, const $_real in[@_INPUTS], $_real out[@_OUTPUTS])"
# Each is one word, so that the identifiers of different blocks differ.
_SUFFIXES = ("state", "reset", "step", "INPUTS", "OUTPUTS", *Law.CONSTANTS)


def c_source(
    name: str,
    laws: Mapping[str, Law],
    signals: Mapping[str, Signals],
    named: bool,
    precision: str,
    remarks: str,
) -> str:
    """The whole file. Identifiers start with `name`, and then with the block's if it is `named`."""
    starts = identifiers(name, list(laws)) if named else [name]
    taken = {f"{start}_{suffix}" for start in starts for suffix in _SUFFIXES}
    declarations, definitions = [], []
    for start, (block, law) in zip(starts, laws.items(), strict=True):
        declarations += ["", f"/* {f'Block {quoted(block)}. ' * named}{law.title} */"]
        for side, count, names in zip(("in", "out"), ("INPUTS", "OUTPUTS"), signals[block], strict=True):
            positions = identifiers(f"{start}_{side}", names, taken)
            taken.update(positions)
            entries = (
                f"    {each}, /* {quoted(text)} */" for each, text in zip(positions, names, strict=True)
            )
            declarations += [f"enum {{ /* positions in {side}[] */", *entries, f"    {start}_{count}", "};"]
        # Users' text never passes through this substitution.
        prefixes = str.maketrans({"@": start, "$": name})
        size = max(law.states, 1)  # C has no empty arrays
        lines = f"typedef struct {{ $_real x[{size}], carry[{size}]; }} @_state;", _RESET + ";", _STEP + ";"
        declarations += [line.translate(prefixes) for line in lines]
        definitions += [line.translate(prefixes) for line in _definitions(law)]
    dt, code = law.delta.dt, "\n".join(definitions)
    return _FILE.format(
        name=name,
        period="not stated; it counts as 1" if dt is True else f"{dt} time units",
        remarks=textwrap.fill(remarks, 90, initial_indent=" * ", subsequent_indent=" * "),
        # Two controllers under one name must clash, and not hide each other.
        mark=f"{zlib.crc32(code.encode()):08X}",
        precision=precision,
        dt=law.literal(float(dt)),
        declarations="\n".join(declarations),
        add=_ADD.format(name=name) * any(each.states for each in laws.values()),
        definitions=code,
    )


def _definitions(law: Law) -> Iterator[str]:
    yield ""
    for name, value in law.constants.items():
        sizes = "".join(f"[{size}]" for size in np.shape(value))
        yield f"static const $_real @_{name}{sizes} = {law.literal(value)};"
    yield "\n" * bool(law.constants) + _RESET + "\n{"
    yield f"    for (int i = 0; i < {max(law.states, 1)}; ++i) state->x[i] = state->carry[i] = 0;\n}}\n"
    limited = "u[i] < @_low[i] ? @_low[i] : u[i] > @_high[i] ? @_high[i] : " * ("low" in law.constants)
    body = [
        "$_real *x = state->x, *carry = state->carry;" if law.states else "(void)state;",
        "$_real u[@_OUTPUTS];",
        *law.outputs(),
        *law.updates(),
        f"for (int i = 0; i < @_OUTPUTS; ++i)\n    out[i] = {limited}u[i];",
    ]
    yield _STEP + "\n{\n" + textwrap.indent("\n".join(body), "    ") + "\n}"
