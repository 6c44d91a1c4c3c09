"""Print each figure beside its baseline, as a Markdown table. Linux only."""

import argparse
import compileall
import inspect
import sys
import tempfile
import traceback
from pathlib import Path

import ingest
from benchmarks import decoding, exporting, ingesting, large_queries, memory, nightly, reading
from benchmarks.bench import Bench, Case, MissingInputError
from benchmarks.figures import TABLE_HEAD, table_row

GROUPS: dict[str, list[Case]] = {
    "reading": reading.CASES,
    "large_queries": large_queries.CASES,
    "ingesting": ingesting.CASES,
    "decoding": decoding.CASES,
    "exporting": exporting.CASES,
    "nightly": nightly.CASES,
    "memory": memory.CASES,
}
ONLY_BY_NAME: list[Case] = [nightly.simulated_year]
USUAL_CASES = [case for cases in GROUPS.values() for case in cases]
CASES_BY_NAME = GROUPS | {case.__name__: [case] for case in USUAL_CASES + ONLY_BY_NAME}


def describe_cases() -> str:
    """Return a list of the groups and their cases, each with the first line of its docstring."""
    lines = []
    for heading, cases in (GROUPS | {"run only when named": ONLY_BY_NAME}).items():
        lines.append(f"{heading}:")
        for case in cases:
            summary, _, _ = (inspect.getdoc(case) or "").partition("\n")
            lines.append(f"  {case.__name__:22}{summary}")
    return "\n".join(lines)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=describe_cases(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    shared = Path(__file__).parents[2] / "shared"
    parser.add_argument("names", nargs="*", metavar="NAME", help="a case or a group (default: every group)")
    parser.add_argument("--rounds", type=int, default=5, help="take the median of so many (default: 5)")
    parser.add_argument("--scale", type=float, default=1, help="multiply the made inputs' sizes by this")
    parser.add_argument("--data", type=Path, default=shared, help="the folder of real files")
    parser.add_argument("--scratch", type=Path, help="work here, and keep the made inputs for the next run")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in CASES_BY_NAME:
            parser.error(f"there is no case or group {name}; --help lists them")
    if arguments.rounds < 1 or arguments.scale <= 0:
        parser.error("--rounds and --scale must be more than 0")
    return arguments


def run_case(case: Case, bench: Bench) -> bool:
    """Print a case's figures, and return False if it failed. A failure does not stop the other cases."""
    try:
        for figure in case(bench):
            print(figure.as_table_row(), flush=True)
    except MissingInputError as error:
        print(table_row(f"`{case.__name__}` is skipped: {error}", "", "", ""), flush=True)
    except Exception:
        traceback.print_exc()
        print(table_row(f"`{case.__name__}` failed", "", "", ""), flush=True)
        return False
    return True


def main() -> int:
    arguments = parse_arguments()
    cases = [case for name in arguments.names for case in CASES_BY_NAME[name]] or USUAL_CASES
    compileall.compile_dir(ingest.__path__[0], quiet=1)  # as an installed copy is
    print(TABLE_HEAD, flush=True)
    successes = []
    with tempfile.TemporaryDirectory() as temporary:
        scratch = (arguments.scratch or Path(temporary)).absolute()
        scratch.mkdir(parents=True, exist_ok=True)
        for case in cases:
            with tempfile.TemporaryDirectory(dir=scratch) as work:
                bench = Bench(
                    data=arguments.data.absolute(),
                    scratch=scratch,
                    work=Path(work),
                    rounds=arguments.rounds,
                    scale=arguments.scale,
                )
                successes.append(run_case(case, bench))
    return 0 if all(successes) else 1


if __name__ == "__main__":
    sys.exit(main())
