"""The paper's comparison on your cohort: train and evaluate every method, then compare them.

    python launch/reproduce_paper.py COHORT --out paper [-c paper-brain] [--on slurm] [KEY=VALUE...]

COHORT is a folder of scans, a manifest or a store. On Slurm the script waits for the store, queues
all the rest and returns. Running it again continues where it stopped.
"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import get_args

from srdbm_dist import Config, load_config
from srdbm_dist.cluster.placement import Placement
from srdbm_dist.config.schema import Interpolated, Trained
from srdbm_dist.errors import UserError
from srdbm_dist.files import write_json
from srdbm_dist.pipeline.status import CAMPAIGN
from srdbm_dist.training.checks import check_trainable

INTERPOLATIONS, METHODS = get_args(Interpolated), get_args(Trained)
LABELS = {
    "srdbm": "SR-DBM",
    "pix2pix": "Pix2pix",
    "cyclegan": "CycleGAN",
    "spsr": "SPSR",
    "i2sb": "I²SB",
    "swinir": "SwinIR",
    "mambair": "MambaIR",
    "emamba": "EMamba stand-in",
    "res_srdiff": "Res-SRDiff",
    "bicubic": "Bicubic",
    "tricubic": "Tricubic",
}


def srdbm(*words: object, quiet: bool = False) -> int:
    command = [sys.executable, "-m", "srdbm_dist", *map(str, words)]
    return subprocess.call(command, stdout=subprocess.DEVNULL if quiet else None)


class Campaign:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.out = arguments, arguments.out
        self.on = ["--on", arguments.on, *["--dry-run"] * arguments.dry_run]
        has_store = (arguments.cohort / "store.json").exists()
        self.store = arguments.cohort if has_store else self.out / "store"
        # Whatever its preset, every method is scored on the same slices.
        base = load_config(arguments.config, arguments.settings).flat()
        self.scoring = [f"{k}={v}" for k, v in base.items() if k.startswith("eval.")]
        self.configs: dict[str, Config] = {
            name: load_config(*self._source(name)) for name in arguments.methods.split(",")
        }
        self.placement = Placement.parse(arguments.on, arguments.nodes, arguments.ranks_per_node)
        for name, config in self.configs.items():
            if name not in INTERPOLATIONS:
                check_trainable(config, 1, None)

    def _source(self, name: str) -> tuple[str, list[str]]:
        overrides = [*self.arguments.settings, *self.scoring]
        if name not in (*METHODS, *INTERPOLATIONS):
            return name, overrides
        overrides.append(f"method.name={name}")
        if name == "spsr" and self.arguments.vgg19:
            overrides.append(f"method.vgg19={self.arguments.vgg19.absolute()}")
        return self.arguments.config, overrides

    def _settings(self, name: str) -> list[str]:
        preset, overrides = self._source(name)
        return ["-c", preset, *overrides]

    def _folder(self, kind: str, name: str) -> Path:
        return self.out / kind / Path(name).stem

    def prepare(self) -> int:
        if self.store == self.arguments.cohort:
            return 0
        settings = ["-c", self.arguments.config, *self.arguments.settings]
        return srdbm(
            "prepare", self.arguments.cohort, "-o", self.store, *settings, *self.on, "--wait"
        )

    def train(self, name: str, *, only_check: bool = False) -> int:
        if name in INTERPOLATIONS:
            return 0
        # Published batches go down to 1, and a rank needs at least one sample.
        batch = self.configs[name].train.global_batch
        ranks = min(self.placement.ranks_per_node, batch)
        nodes = min(self.arguments.nodes, batch // ranks)
        run = self._folder("runs", name)
        words = ["train", self.store, "-o", run, *self._settings(name), *self.on]
        words += ["--nodes", nodes, "--ranks-per-node", ranks, "--register", run.name]
        return srdbm(*words, *["--dry-run"] * only_check, quiet=only_check)

    def train_and_evaluate(self, name: str) -> int:
        model = name if name in INTERPOLATIONS else self._folder("runs", name)
        words = ["evaluate", model, self.store, "-o", self._folder("evals", name)]
        words += ["--jobs", 1] * (self.arguments.parallel > 1)
        return self.train(name) or srdbm(*words, *self._settings(name), *self.on)

    def run(self) -> int:
        if code := self.prepare():
            return code
        if self.arguments.dry_run:
            print("# Then train, evaluate and compare:", ", ".join(self.configs))
            return max(map(self.train, self.configs)) if self.store.exists() else 0
        if code := max(self.train(name, only_check=True) for name in self.configs):
            return code
        write_json(self.out / CAMPAIGN, {"methods": list(self.configs)})  # for status and cancel
        with ThreadPoolExecutor(self.arguments.parallel) as pool:
            results = pool.map(self.train_and_evaluate, self.configs)
            codes = dict(zip(self.configs, results, strict=True))
        if failed := [name for name, code in codes.items() if code]:
            print(f"Unfinished: {', '.join(failed)}. Run this again to continue.", file=sys.stderr)
            return max(map(abs, codes.values()))
        folders = [self._folder("evals", name) for name in self.configs]
        evaluations = [f"{LABELS.get(folder.name, folder.name)}={folder}" for folder in folders]
        wait = ["--wait"] * self.arguments.wait
        return srdbm("compare", *evaluations, "-o", self.out / "comparison", *self.on, *wait)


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
    if arguments.parallel > 1:
        threads = max(1, (os.cpu_count() or 1) // arguments.parallel)
        os.environ.setdefault("OMP_NUM_THREADS", str(threads))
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
