"""The paper's comparison on your cohort: train and evaluate every method, then compare them.

    python launch/reproduce_paper.py COHORT --out paper [-c paper-brain] [--on slurm] [KEY=VALUE...]

COHORT is a folder of scans, a manifest or a store. On Slurm the script waits for the store, queues
all the rest and returns. Running it again continues where it stopped.
"""

import argparse
import json
import sys
from pathlib import Path

from srdbm_dist import Config, load_config
from srdbm_dist.catalogue import INTERPOLATIONS, baselines, describe, named
from srdbm_dist.catalogue.ours import SLICE_BRIDGE
from srdbm_dist.cluster.placement import Placement
from srdbm_dist.config.documents import flatten
from srdbm_dist.config.idle import is_for
from srdbm_dist.errors import UserError
from srdbm_dist.files import write_json
from srdbm_dist.pipeline.runner import Runner
from srdbm_dist.pipeline.status import CAMPAIGN
from srdbm_dist.training.checks import check_trainable

METHODS = [SLICE_BRIDGE.name, *(each.name for each in baselines.ALL if not each.spline_orders)]


def settings_for(stage: str, config: Config) -> list[str]:
    """Only what was given and the stage reads, so that it has nothing to warn of."""
    given = flatten(config.model_dump(mode="json", exclude_unset=True, exclude={"method"}))
    return [
        f"{key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in given.items()
        if is_for([stage], key) and describe(config).reads(key)
    ]


class Campaign:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.out = arguments, arguments.out
        self.runner = Runner(arguments.parallel)
        self.on = ["--on", arguments.on, *["--dry-run"] * arguments.dry_run]
        has_store = (arguments.cohort / "store.json").exists()
        self.store = arguments.cohort if has_store else self.out / "store"
        # Whatever its preset, every method is scored on the same slices.
        self.base = load_config(arguments.config, arguments.settings)
        self.scoring = [f"{k}={v}" for k, v in self.base.flat().items() if k.startswith("eval.")]
        self.configs: dict[str, Config] = {
            name: load_config(*self._source(name)) for name in arguments.methods.split(",")
        }
        self.placement = Placement.parse(arguments.on, arguments.nodes, arguments.ranks_per_node)
        for name, config in self.configs.items():
            if name not in INTERPOLATIONS:
                check_trainable(config, 1, None)

    def _source(self, name: str) -> tuple[str, list[str]]:
        overrides = [*self.arguments.settings, *self.scoring]
        if not named(name):
            return name, overrides
        overrides.append(f"method.name={name}")
        if self.arguments.vgg19 and any(each.reads("method.vgg19") for each in named(name)):
            overrides.append(f"method.vgg19={self.arguments.vgg19.absolute()}")
        return self.arguments.config, overrides

    def _label(self, name: str) -> str:
        return describe(self.configs[name]).label if named(name) else Path(name).stem

    def _folder(self, kind: str, name: str) -> Path:
        return self.out / kind / Path(name).stem

    def prepare(self) -> int:
        if self.store == self.arguments.cohort:
            return 0
        settings = settings_for("prepare", self.base)
        words = ["prepare", self.arguments.cohort, "-o", self.store, *settings]
        return self.runner.run(*words, *self.on, "--wait")

    def train(self, name: str, *, only_check: bool = False) -> int:
        if name in INTERPOLATIONS:
            return 0
        # Published batches go down to 1, and a rank needs at least one sample.
        batch = self.configs[name].train.global_batch
        ranks = min(self.placement.ranks_per_node, batch)
        nodes = min(self.arguments.nodes, batch // ranks)
        run = self._folder("runs", name)
        preset, overrides = self._source(name)
        settings = ["-c", preset, *(word for word in overrides if is_for(["train"], word))]
        words = ["train", self.store, "-o", run, *settings, *self.on]
        words += ["--nodes", nodes, "--ranks-per-node", ranks, "--register", run.name]
        return self.runner.run(*words, *["--dry-run"] * only_check, quiet=only_check)

    def train_and_evaluate(self, name: str) -> int:
        model = name if name in INTERPOLATIONS else self._folder("runs", name)
        words = ["evaluate", model, self.store, "-o", self._folder("evals", name)]
        words += ["--jobs", 1] * (self.arguments.parallel > 1)
        words += settings_for("evaluate", self.configs[name])
        return self.train(name) or self.runner.run(*words, *self.on)

    def run(self) -> int:
        if code := self.prepare():
            return code
        if self.arguments.dry_run:
            print("# Then train, evaluate and compare:", ", ".join(self.configs))
            return max(map(self.train, self.configs)) if self.store.exists() else 0
        if code := max(self.train(name, only_check=True) for name in self.configs):
            return code
        write_json(self.out / CAMPAIGN, {"methods": list(self.configs)})  # for status and cancel
        if failed := self.runner.each(self.train_and_evaluate, self.configs):
            print(f"Unfinished: {', '.join(failed)}. Run this again to continue.", file=sys.stderr)
            return max(failed.values())
        evaluations = [f"{self._label(n)}={self._folder('evals', n)}" for n in self.configs]
        words = ["-o", self.out / "comparison", *self.on, *["--wait"] * self.arguments.wait]
        return self.runner.run("compare", *evaluations, *words)


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cohort", type=Path)
    add("settings", nargs="*", metavar="KEY=VALUE", help="for every method")
    add("--out", "-o", type=Path, required=True)
    add("--config", "-c", default="paper-brain", help="sets the data, sizes and training length")
    add(
        "--methods",
        default=",".join([*METHODS, "bicubic"]),
        help="methods or presets, by commas; the first is tested against the others",
    )
    add("--vgg19", type=Path, help="torchvision's VGG19 file, for SPSR")
    add("--on", default="local", help="local, slurm or a site profile")
    add("--nodes", type=count, default=1)
    add("--ranks-per-node", type=count, help="default: the profile's GPUs, or 1")
    add("--parallel", type=count, default=1, help="methods at once on this machine's cores")
    add("--wait", action="store_true", help="stay until the Slurm jobs end")
    add("--dry-run", action="store_true")
    arguments = parser.parse_intermixed_args()
    try:
        campaign = Campaign(arguments)
    except UserError as error:
        parser.exit(2, f"Error: {error}\n")
    names = [Path(name).stem for name in arguments.methods.split(",")]
    if len(names) < 2 or len(set(names)) < len(names):
        parser.error("--methods needs two or more to compare, each with a name of its own")
    try:
        sys.exit(campaign.run())
    except KeyboardInterrupt:
        sys.exit("Stopped. Run this again to continue.")


if __name__ == "__main__":
    main()
