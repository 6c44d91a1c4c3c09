"""Print each figure beside its baseline, as a Markdown table. Linux only."""

import argparse
import compileall
import tempfile
from pathlib import Path

import ingest
from benchmarks import cases as writing
from benchmarks import reading
from benchmarks.inputs import Inputs


def main() -> None:
    cases = {case.__name__: case for case in (*reading.CASES, *writing.CASES)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(cases)}")
    parser.add_argument(
        "--data", type=Path, default=Path(__file__).parents[2] / "shared", help="the real files"
    )
    parser.add_argument("--scratch", type=Path, help="keep the made inputs here, for the next run")
    parser.add_argument("--runs", type=int, default=5, help="how many to take the median of")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - cases.keys():
        parser.error(f"there is no benchmark {min(unknown)}")
    compileall.compile_dir(ingest.__path__[0], quiet=1)  # as an installed copy is
    print("| Work | ticklake | Baseline | Ratio | Target | |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        inputs = Inputs(arguments.data.absolute(), (arguments.scratch or Path(temporary)).absolute())
        for name in arguments.names or cases:
            try:
                for figure in cases[name](inputs, arguments.runs):
                    print(figure, flush=True)
            except FileNotFoundError as absent:
                print(f"| {name} | | | | | skipped: {absent} |", flush=True)


if __name__ == "__main__":
    main()
