"""The paper's comparison on your cohort: train and evaluate every method, then compare them.

    python launch/reproduce_paper.py COHORT --out paper [-c paper-brain] [--on slurm] [KEY=VALUE...]

COHORT is a folder of scans, a manifest or a store. On Slurm the script waits for the store, queues
all the rest and returns; with --rates it waits for training too. Running it again continues.
"""

import math
import sys
from pathlib import Path

from srdbm_dist.cli.scripts import build_script_parser, count, counts
from srdbm_dist.config.method_specs.baselines import IN_THE_PAPER
from srdbm_dist.config.method_specs.main_models import SLICE_BRIDGE
from srdbm_dist.experiments.campaign import Campaign, CampaignOptions
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.console import as_a_command

METHODS = [SLICE_BRIDGE.name, *(each.name for each in IN_THE_PAPER)]


def multiples(text: str) -> list[float]:
    values = [float(part) for part in text.split(",")]
    if not all(0 < value < math.inf for value in values):
        raise ValueError
    return values


def share(text: str) -> float:
    if not 0 < float(text) <= 1:
        raise ValueError
    return float(text)


def main() -> None:
    parser = build_script_parser(__doc__)
    add = parser.add_argument
    add("cohort", type=Path)
    add("settings", nargs="*", metavar="KEY=VALUE", help="for every method")
    add("--config", "-c", default="paper-brain", help="sets the data, sizes and training length")
    add(
        "--methods",
        default=",".join(METHODS),
        help="methods or presets, by commas; the first is tested against the others",
    )
    add("--rates", type=multiples, default=[], help="multiples of train.lr to try, as 0.5,1,2")
    add("--search-share", type=share, default=1, help="of a run's length, for each of --rates")
    add("--also-steps", type=counts, default=[], help="more sampling steps to score, as 1,2,5")
    add("--vgg19", type=Path, help="torchvision's VGG19 file, for SPSR")
    add("--nodes", type=count, default=1)
    add("--ranks-per-node", type=count, help="default: the profile's GPUs, or 1")
    add("--parallel", type=count, default=1, help="methods at once on this machine's cores")
    add("--wait", action="store_true", help="stay until the Slurm jobs end")
    arguments = parser.parse_intermixed_args()
    names = [Path(name).stem for name in arguments.methods.split(",")]
    if len(names) < 2 or len(set(names)) < len(names):
        parser.error("--methods needs two or more to compare, each with a name of its own")
    if arguments.search_share < 1 and not arguments.rates:
        parser.error("--search-share needs --rates")
    options = CampaignOptions(
        cohort=arguments.cohort,
        out=arguments.out,
        methods=arguments.methods.split(","),
        preset=arguments.config,
        overrides=arguments.settings,
        rates=arguments.rates,
        search_share=arguments.search_share,
        also_steps=arguments.also_steps,
        vgg19=arguments.vgg19,
        parallel=arguments.parallel,
    )
    try:
        with as_a_command():
            placement = Placement.parse(arguments.on, arguments.nodes, arguments.ranks_per_node)
            launcher = Launcher(placement, arguments.dry_run, arguments.wait)
            if Campaign(options, placement).launch(launcher):
                print(f"Report: {options.out / 'comparison' / 'report.html'}")
    except KeyboardInterrupt:
        sys.exit("Stopped. Run this again to continue.")


if __name__ == "__main__":
    main()
