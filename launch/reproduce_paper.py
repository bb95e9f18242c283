"""Repeat the paper's comparison on your cohort: train and evaluate each method, then compare them.

    python launch/reproduce_paper.py COHORT --out paper [-c paper-brain] [--on slurm] [KEY=VALUE...]

On Slurm, the script waits until the cohort is prepared, queues all other jobs and returns. With
--rates it also waits for the training runs of the learning-rate search. Running the command again
continues unfinished work.
"""

import sys
from argparse import ArgumentParser
from pathlib import Path

from srdbm_dist.cli.scripts import build_script_parser, parse_count, parse_counts, parse_multiples
from srdbm_dist.config.method_specs.baselines import PAPER_BASELINES
from srdbm_dist.config.method_specs.main_models import SLICE_BRIDGE
from srdbm_dist.experiments.campaign import Campaign, CampaignOptions
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.training.repeating import resolve_source
from srdbm_dist.utils.console import command_context

METHODS = [SLICE_BRIDGE.name, *(spec.name for spec in PAPER_BASELINES)]


def parse_share(text: str) -> float:
    """Parse a fraction above 0 and at most 1, as an argparse type."""
    if not 0 < float(text) <= 1:
        raise ValueError
    return float(text)


def build_parser() -> ArgumentParser:
    """Build the parser of this script's command line."""
    parser = build_script_parser(__doc__)
    add = parser.add_argument
    add("cohort", type=Path, help="a folder of scans, a manifest, or a store from `srdbm prepare`")
    add("settings", nargs="*", metavar="KEY=VALUE", help="settings that apply to every method")
    add(
        "--config",
        "-c",
        default="paper-brain",
        help="the preset, YAML file or model that sets the data, network sizes and training "
        "length (default: %(default)s)",
    )
    add(
        "--methods",
        default=",".join(METHODS),
        help="comma-separated methods, presets or YAML files; the first is tested against the "
        "others (default: the methods in the paper)",
    )
    add(
        "--rates",
        type=parse_multiples,
        default=[],
        help="multiples of each method's train.lr to search over, such as 0.5,1,2",
    )
    add(
        "--search-share",
        type=parse_share,
        default=1,
        help="the length of each run of the --rates search, as a fraction of a full run "
        "(default: %(default)s)",
    )
    add(
        "--also-steps",
        type=parse_counts,
        default=[],
        help="further numbers of sampling steps at which to score diffusion methods, such as 1,2,5",
    )
    add("--vgg19", type=Path, help="torchvision's VGG19 weights file, for SPSR's perceptual loss")
    add(
        "--nodes", type=parse_count, default=1, help="nodes per training job (default: %(default)s)"
    )
    add(
        "--ranks-per-node",
        type=parse_count,
        help="training processes per node (default: the site profile's GPUs per node, or 1)",
    )
    add(
        "--parallel",
        type=parse_count,
        default=1,
        help="the most methods to run at once; ignored on Slurm (default: %(default)s)",
    )
    add("--wait", action="store_true", help="wait until the Slurm jobs have ended")
    return parser


def main() -> None:
    """Parse the command line, and launch the training, evaluation and comparison of all methods."""
    parser = build_parser()
    arguments = parser.parse_intermixed_args()
    names = [Path(name).stem for name in arguments.methods.split(",")]
    if len(names) < 2 or len(set(names)) < len(names):
        parser.error("--methods needs two or more to compare, each with a name of its own")
    if arguments.search_share < 1 and not arguments.rates:
        parser.error("--search-share needs --rates")
    with command_context():
        preset = resolve_source(arguments.config)
    assert isinstance(preset, str)
    options = CampaignOptions(
        cohort=arguments.cohort,
        out=arguments.out,
        methods=arguments.methods.split(","),
        preset=preset,
        overrides=arguments.settings,
        rates=arguments.rates,
        search_share=arguments.search_share,
        also_steps=arguments.also_steps,
        vgg19=arguments.vgg19,
        parallel=arguments.parallel,
    )
    try:
        with command_context():
            placement = Placement.parse(arguments.on, arguments.nodes, arguments.ranks_per_node)
            launcher = Launcher(placement, arguments.dry_run, arguments.wait)
            if Campaign(options, placement).launch(launcher):
                print(f"Report: {options.out / 'comparison' / 'report.html'}")
    except KeyboardInterrupt:
        sys.exit("Stopped. Run this again to continue.")


if __name__ == "__main__":
    main()
