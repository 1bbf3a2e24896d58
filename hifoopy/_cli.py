"""The command line: hifoopy design, hifoopy analyze and hifoopy pseudospectra."""

import argparse
import io
import itertools
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import hifoopy as hf
from hifoopy._analysis.measures import state_matrices
from hifoopy._goals.arguments import as_goals
from hifoopy._io import check_writable
from hifoopy._result.saved import is_saved_design, summarize, to_json
from hifoopy._result.summary import format_table

SUCCESS, NO_DESIGN, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

_PLANT_HELP = "a bundled name such as b767, a .mat, .npz, .json or Octave file, or a folder of matrices"
_PLANT_OPTIONS = ("variable", "names", "nmeas", "ncon", "dt")
_SEARCH_OPTIONS = (
    "order",
    "initial",
    "method",
    "starts",
    "max_time",
    "target",
    "slack",
    "rng",
    "workers",
    "progress",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a signal's name may not fit the encoding
    status = SUCCESS
    try:
        args = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            status = args.command(args)
        print(end="", flush=True)
    except KeyboardInterrupt:
        _tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # as in `hifoopy ... | head`; Python would complain again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _tell(f"error: {_explain(error)}")
        return BAD_INPUT
    return status


def _design(args: argparse.Namespace) -> int:
    _check_outputs(args, args.plants)
    objective = _objective(args)
    if saved := next(filter(is_saved_design, args.plants), None):
        raise ValueError(f"{saved} is a saved design, not a plant; to go on from it, pass it as --initial")
    plants = [plant for source in args.plants for plant in _plants(source, args)]
    try:
        design = hf.design_controller(
            plants if len(plants) > 1 else plants[0],
            objective=objective,
            **_given(args, *_SEARCH_OPTIONS, "checkpoint"),
        )
    except hf.DesignError as error:
        _tell(f"no design found: {error}")
        if args.json:
            print(to_json(summarize(error.design)))
        return NO_DESIGN
    if args.output or design.status is hf.Status.INTERRUPTED:
        _save(design, args.output)
    print(to_json(summarize(design)) if args.json else design)
    if args.plot:
        _save_picture(design.plot(), args.plot)
    return SUCCESS if design.success else NO_DESIGN


def _analyze(args: argparse.Namespace) -> int:
    tables = [_measures(subject, args.epsilon) for subject in _plants_or_design(args)]
    if args.json:  # an array of plants gives a list of objects
        objects = [to_json({key: value for key, _, value in rows}) for rows in tables]
        print(objects[0] if len(objects) == 1 else f"[{', '.join(objects)}]")
        return SUCCESS
    for index, rows in enumerate(tables):
        heading = [("plant", str(index))] * (len(tables) > 1)
        table = format_table(heading + [(label, _as_text(key, value)) for key, label, value in rows])
        print(f"\n{table}" if index else table)
    return SUCCESS


def _measures(subject: hf.Plant | hf.Design, epsilon: float | None) -> list[tuple[str, str, Any]]:
    """The key, the label and the value of each."""
    matrices, dt = state_matrices(subject, "plant", 0)
    edge = "radius" if dt else "abscissa"
    abscissa = hf.spectral_abscissa(subject)
    rows: list[tuple[str, str, Any]] = [("states", "states", max(map(len, matrices)))]
    if isinstance(subject, hf.Plant):
        rows += [("ncon", "controls", subject.ncon), ("nmeas", "measurements", subject.nmeas)]
    rows += [
        ("dt", "sampling period", dt),
        ("stable", "stable", abscissa < (1 if dt else 0)),
        ("spectral_abscissa", f"spectral {edge}", abscissa),
    ]
    if epsilon is not None:
        value = hf.pseudospectral_abscissa(subject, epsilon)
        rows.append(("pseudospectral_abscissa", f"pseudospectral {edge}", value))
    return rows + [
        ("distance_to_instability", "distance to instability", hf.distance_to_instability(subject)),
        ("hinf_norm", "H-infinity norm", hf.hinf_norm(subject)),
        ("h2_norm", "H2 norm", hf.h2_norm(subject)),
    ]


def _pseudospectra(args: argparse.Namespace) -> int:
    _check_outputs(args, [args.source])
    options = _given(args, "real", "imag", "grid", "levels", "title")
    subject, *others = _plants_or_design(args)
    if others:
        raise ValueError(
            f"{args.source} holds an array of {1 + len(others)} models; choose one, as in "
            f"--variable '{args.variable or ''}{{1}}'"
        )
    _save_picture(hf.plot_pseudospectra(subject, **options), args.plot)
    return SUCCESS


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that the user gave; the others keep the library's defaults."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def _objective(args: argparse.Namespace) -> list[Any] | None:
    goals = as_goals(args.objective) if args.objective else None
    if args.epsilon is None:
        return goals
    if not goals or hf.PseudospectralAbscissa() not in goals:
        raise ValueError("--epsilon applies only to --objective pseudospectral_abscissa")
    return [hf.PseudospectralAbscissa(args.epsilon) if g == hf.PseudospectralAbscissa() else g for g in goals]


def _plants(source: str, args: argparse.Namespace) -> list[hf.Plant]:
    loaded = hf.load_plant(source, **_given(args, *_PLANT_OPTIONS))
    return loaded if isinstance(loaded, list) else [loaded]


def _plants_or_design(args: argparse.Namespace) -> Sequence[hf.Plant | hf.Design]:
    options = _given(args, *_PLANT_OPTIONS)
    if not is_saved_design(args.source):
        return _plants(args.source, args)
    if options:
        raise ValueError(f"--{next(iter(options))} applies to a plant, but {args.source} is a saved design")
    return [hf.load_design(args.source)]


def _check_outputs(args: argparse.Namespace, sources: list[str]) -> None:
    """Refuse now whatever would fail, or destroy another file, after the work is done."""
    taken = {os.path.realpath(source): "the input" for source in sources if os.path.isfile(source)}
    for name, path in _given(args, "checkpoint", "output", "plot").items():
        check_writable(path, f"--{name}")
        owner = taken.setdefault(os.path.realpath(path), f"--{name}")
        if owner != f"--{name}" and (owner, name) != ("--checkpoint", "output"):
            raise ValueError(f"--{name} would overwrite {owner}, {path}")
    if args.plot:
        import matplotlib
        from matplotlib.backend_bases import FigureCanvasBase

        matplotlib.use("agg")  # files only, so no display is needed
        formats = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"})  # that one needs LaTeX
        suffix = Path(args.plot).suffix[1:].lower()
        if suffix and suffix not in formats:
            raise ValueError(f"--plot: unknown picture format .{suffix}; choose from {', '.join(formats)}")


def _save(design: hf.Design, path: str | None) -> None:
    """Save to `path`; without one, or if it has become unwritable, to a new file."""
    for target in itertools.chain([path] if path else [], _spare_names()):
        try:
            design.save(target)
        except (OSError, ValueError) as error:
            _tell(f"warning: {_explain(error)}")
        else:
            _tell(f"saved {target}")
            return
    raise OSError("the design could not be saved")


def _spare_names() -> Iterator[str]:
    """An unused name in the current folder, then in the temporary one, which is sought only if needed."""
    for find_folder in (lambda: os.curdir, tempfile.gettempdir):
        folder = Path(find_folder())
        names = (str(folder / f"hifoopy-design{f'-{n}' if n > 1 else ''}.json") for n in itertools.count(1))
        yield next(name for name in names if not os.path.lexists(name))


def _save_picture(picture: Any, path: str) -> None:
    from hifoopy._plots import save_figure

    save_figure(picture, path)
    _tell(f"saved {path}")


def _tell(message: str) -> None:
    print(f"hifoopy: {message}", file=sys.stderr)


def _as_text(key: str, value: Any) -> str:
    if key == "dt" and (value is True or not value):
        return "not stated" if value else "none (continuous time)"
    return ("yes" if value else "no") if isinstance(value, bool) else f"{value:.6g}"


def _explain(error: Exception) -> str:
    """The error's message, with its advice in terms of options instead of Python's arguments."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"

    def names(match: re.Match[str]) -> str:
        return "--names " + re.sub(r"None|['\" ]", "", match[1]).replace(":", "=")

    message = re.sub(r"\bnames=\{([^}]*)\}", names, str(error) or type(error).__name__)
    return message.replace("variable=", "--variable ").replace("rng must", "--seed must")


def _name_pairs(text: str) -> dict[str, str | None]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(field.strip() and equals for field, equals, _ in pairs):
        raise argparse.ArgumentTypeError(f"expected pairs such as A=Af,B=Bf, not {text!r}")
    return {field.strip(): name.strip() or None for field, _, name in pairs}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break with the next new option.
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse takes -1e-3 for an option

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hifoopy",
        description="Fixed-order controller design by nonsmooth optimisation.",
        epilog="Exit status: 0 success, 1 no design found, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"hifoopy {hf.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(function: Any, summary: str) -> Any:
        subparser = commands.add_parser(function.__name__.lstrip("_"), help=summary, description=summary)
        subparser.set_defaults(command=function)
        add = subparser.add_argument_group("reading a plant").add_argument
        add("--variable", metavar="NAME", help="the struct or object to read from a file that holds several")
        add(
            "--names",
            type=_name_pairs,
            metavar="A=Af,...",
            help="what the file calls each field; E= ignores E",
        )
        add("--nmeas", type=int, metavar="N", help="the last N outputs are the measurements")
        add("--ncon", type=int, metavar="N", help="the last N inputs are the controls")
        add("--dt", type=float, metavar="PERIOD", help="the sampling period, if the file states none")
        return subparser.add_argument

    add = command(_design, "design a controller")
    add("plants", nargs="+", metavar="PLANT", help=f"{_PLANT_HELP}; one controller serves all that are given")
    add("--order", type=int, metavar="K", help="the number of controller states (default: 0)")
    add(
        "--objective",
        action="append",
        metavar="NAME",
        help="stabilize, spectral_abscissa, pseudospectral_abscissa, distance_to_instability, hinf or h2 "
        "(default: hinf with performance channels, else the distance); if repeated, the worst counts",
    )
    add("--epsilon", type=float, help="the perturbation for pseudospectral_abscissa (default: 0.01)")
    add("--output", metavar="FILE", help="save the design as JSON, or the controller as .mat")
    add("--plot", metavar="FILE", help="save a picture of poles, frequency response and convergence")
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add("--initial", metavar="FILE", help="start from this saved design, checkpoint or controller")
    add("--checkpoint", metavar="FILE", help="keep the best design so far in this file")
    add("--max-time", type=float, metavar="SECONDS", help="search for this long at most")
    add("--target", type=float, metavar="VALUE", help="stop once the value is this good")
    add("--slack", type=float, metavar="SHARE", help="the value to give up for a tamer controller (0.001)")
    add("--starts", type=int, metavar="N", help="the number of starting points (default: automatic)")
    add("--seed", type=int, dest="rng", metavar="N", help="the seed of the starting points (default: 0)")
    add("--workers", type=int, metavar="N", help="the number of processes (default: all cores)")
    add("--method", metavar="NAME", help="auto (the default), or a method of hifoopy.solvers such as hanso")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")

    source = {"metavar": "PLANT_OR_DESIGN", "help": f"{_PLANT_HELP}; or a saved design, for its closed loop"}
    add = command(_analyze, "print the stability measures and norms of a plant or a design")
    add("source", **source)
    add("--epsilon", type=float, help="also compute the pseudospectral abscissa for this perturbation")
    add("--json", action="store_true", help="print one JSON object instead of the table")

    add = command(_pseudospectra, "draw the pseudospectra of a plant or a design")
    add("source", **source)
    add("--plot", metavar="FILE", required=True, help="the picture to write, such as p.png, p.pdf or p.svg")
    for part in ("real", "imag"):
        add(f"--{part}", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the window (default: automatic)")
    add("--grid", type=int, metavar="N", help="the number of grid lines each way")
    add("--levels", type=float, nargs="+", metavar="EPSILON", help="the contours, such as 1e-5 1e-4")
    add("--title", metavar="TEXT", help="a title for the picture")
    return parser
