"""Measure how a preset's quality grows with the network's size, the compute and the subjects.

    python launch/scaling_ladder.py STORE --out ladder -c fast [--widths 32,64,128] [--on slurm]

Each width is trained for each number of steps, with its own search for the learning rate, and is
scored on the validation subjects. The results are written to ladder.md, ladder.csv and ladder.png.
Running the command again continues unfinished work, also with more widths, steps or seeds.
"""

from argparse import ArgumentParser
from dataclasses import fields
from pathlib import Path

from srdbm_dist.cli.scripts import build_script_parser, parse_count, parse_counts, parse_multiples
from srdbm_dist.config.loading import DEFAULT_PRESET
from srdbm_dist.experiments.ladder.report import PLOT, SUMMARY, LadderReport
from srdbm_dist.experiments.ladder.runs import Ladder, LadderOptions
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.console import command_context


def build_parser() -> ArgumentParser:
    """Build the parser of this script's command line."""
    parser = build_script_parser(__doc__)
    parser.add_argument("store", type=Path, help="a data set made by `srdbm prepare`")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="settings for every run")
    parser.add_argument(
        "--config",
        "-c",
        dest="preset",
        default=DEFAULT_PRESET,
        help="the preset or YAML file to scale (default: %(default)s)",
    )
    parser.add_argument(
        "--widths",
        type=parse_counts,
        help="comma-separated values of network.width (default: the preset's, halved and doubled)",
    )
    parser.add_argument(
        "--steps",
        type=parse_counts,
        default=",".join(map(str, LadderOptions.steps)),
        help="comma-separated lengths of training (default: %(default)s)",
    )
    parser.add_argument(
        "--rates",
        type=parse_multiples,
        default=",".join(map(str, LadderOptions.rates)),
        help="multiples of the preset's learning rate to start from (default: %(default)s)",
    )
    parser.add_argument(
        "--searched-lengths",
        type=parse_count,
        default=LadderOptions.searched_lengths,
        help="at how many of the shortest lengths to search the rate (default: %(default)s)",
    )
    parser.add_argument(
        "--widenings",
        type=int,
        choices=range(10),
        metavar="N",
        default=LadderOptions.widenings,
        help="how many rates a search may add while its best is at an end (default: %(default)s)",
    )
    parser.add_argument(
        "--subjects",
        type=parse_counts,
        default=(),
        help="comma-separated smaller numbers of training subjects to try at the middle width",
    )
    parser.add_argument(
        "--batches",
        type=parse_counts,
        default=(),
        help="comma-separated other global batches for which to search the rate",
    )
    parser.add_argument(
        "--seeds",
        type=parse_count,
        default=LadderOptions.seeds,
        help="the number of seeds at the middle width and length (default: %(default)s)",
    )
    parser.add_argument(
        "--nodes", type=parse_count, default=1, help="Slurm nodes per run (default: %(default)s)"
    )
    parser.add_argument(
        "--ranks-per-node",
        type=parse_count,
        default=1,
        help="training processes per node of a run, one for each GPU (default: %(default)s)",
    )
    parser.add_argument(
        "--parallel",
        type=parse_count,
        help="the most runs to train at once (default: as for `srdbm sweep`)",
    )
    return parser


def main() -> None:
    """Run the ladder that the command line describes, and write its table, summary and plot."""
    arguments = build_parser().parse_intermixed_args()
    options = LadderOptions(**{f.name: getattr(arguments, f.name) for f in fields(LadderOptions)})
    placement = Placement.parse(arguments.on, arguments.nodes, arguments.ranks_per_node)
    ladder = Ladder(arguments.store, out := arguments.out, options, placement)
    if results := ladder.launch(Launcher(placement, arguments.dry_run), arguments.parallel):
        print(LadderReport(results, ladder.centre).write(out))
        print(f"Results: {out / SUMMARY} and {PLOT}")


if __name__ == "__main__":
    with command_context():
        main()
