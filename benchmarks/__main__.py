"""The command that runs the speed benchmarks and prints the table of docs/reference/speed.md.

It measures this machine, and uses a GPU if torch finds one.
"""

import argparse
import tempfile
from pathlib import Path

import torch

from benchmarks import loading, lookups, pauses, prediction, preparing, scaling, training_step
from benchmarks.bench import Bench
from srdbm_dist.models.runtime.devices import choose_device, describe_device
from srdbm_dist.models.runtime.precision import choose_dtype

MEASUREMENTS = {
    "step": training_step.measure,
    "predict": prediction.measure_process,
    "bridge": prediction.measure_bridge,
    "builtin": prediction.measure_builtin,
    "slice": prediction.measure_slice,
    "context": prediction.measure_context,
    "loader": loading.measure,
    "slabs": loading.measure_slabs,
    "any-spacing": loading.measure_any_spacing,
    "pauses": pauses.measure,
    "scaling": scaling.measure,
    "prepare": preparing.measure,
    "models": lookups.measure,
}


def main() -> None:
    """Run the benchmarks named on the command line, or all of them, and print a Markdown table."""
    device = choose_device("auto")
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"any of {', '.join(MEASUREMENTS)}; default: all")
    add("--scans", nargs="+", type=Path, default=[], help="HR NIfTI files; default: phantoms")
    add(
        "--cubic",
        type=Path,
        default=Path(__file__).with_name("cubic.py"),
        help="the cubic interpolation script to time prediction against",
    )
    add("--rounds", type=int, default=3)
    add("--compile", action=argparse.BooleanOptionalAction, help="default: only on a GPU")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in MEASUREMENTS]:
        parser.error(f"{unknown[0]} is not one of {', '.join(MEASUREMENTS)}")
    if missing := [path for path in (*arguments.scans, arguments.cubic) if not path.is_file()]:
        parser.error(f"{missing[0]} is not a file")
    if len(arguments.scans) == 1 or arguments.rounds < 1:
        parser.error("give two or more --scans, and one or more --rounds")
    compiles = device.type == "cuda" if arguments.compile is None else arguments.compile

    print(f"{describe_device(device)}, {choose_dtype('auto', device)}, torch {torch.__version__}\n")
    print("| Work | Against | Result | Detail |\n|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory(prefix="srdbm-bench-") as folder:
        bench = Bench(Path(folder), arguments.scans, arguments.cubic, arguments.rounds, compiles)
        for name in arguments.names or MEASUREMENTS:
            for result in MEASUREMENTS[name](bench):
                print("|", " | ".join(result), "|", flush=True)


if __name__ == "__main__":
    main()
