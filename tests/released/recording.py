"""What is recorded of a release. It uses only what is public, so it runs on every version."""

import inspect
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import typer
from safetensors.numpy import load_file

import srdbm_dist as srdbm
from srdbm_dist.cli import app
from srdbm_dist.config import preset_names

ROOT_MARK = "<root>"
EXACT = ("train.precision=fp32", "sample.precision=fp32", "tracking.enabled=false")
SWEEP = (
    *("sweep", "store", "--out", "sweep", "--grid", "train.lr=[1e-2,2e-2]", "--parallel", "1"),
    *("train.steps=3", "train.global_batch=2", "train.crop=16", "train.crop_depth=8"),
    *("network.width=4", "network.blocks=1", "network.fine_width=2", "eval.slice_stride=3", *EXACT),
)
_SHORT = ("train.steps=3", "train.global_batch=2", "train.crop=16", "train.validation_slices=0")
_NARROW = (
    *("network.width=8", "network.fine_width=4", "network.blocks=1", "network.depths=2,1"),
    *("network.heads=2", "network.head_width=4", "network.groups=2", "sample.steps=3"),
)
_REGISTRY_TABLES = (
    *("experiments", "runs", "params", "tags", "metrics", "latest_metrics"),
    *("registered_models", "model_versions", "model_version_tags", "registered_model_aliases"),
)


def commands(command=None, path="srdbm"):
    """Each command's arguments in order, and its options under each of their spellings."""
    command = command or typer.main.get_command(app)
    found = {path: {"arguments": [], "options": {}}}
    for each in command.params:
        about = {"required": each.required, "default": str(each.default), "count": each.nargs}
        if each.param_type_name == "argument":
            found[path]["arguments"].append(about)
        else:
            found[path]["options"] |= dict.fromkeys(each.opts, about)
    for name, below in getattr(command, "commands", {}).items():
        found |= commands(below, f"{path} {name}")
    return found


def parameters(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": "a function" if inspect.isfunction(each.default) else repr(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]


def settings(preset, method=None):
    """Those that differ from the bare defaults."""
    defaults = srdbm.Config().flat()
    flat = srdbm.load_config(preset, [f"method.name={method}"] if method else []).flat()
    return {key: value for key, value in flat.items() if value != defaults[key]}


def sketch(arrays):
    """Four fixed random projections, and the norm. No change much above rounding escapes all."""
    values = np.concatenate([np.ravel(array) for array in arrays]).astype(float)
    directions = np.random.default_rng(0).standard_normal((4, len(values)))
    return [*(directions @ values).tolist(), float(np.linalg.norm(values))]


def short_run(preset, manifest, lr, out, earlier_values=()):
    """Three steps of a preset. Those sized for GPUs keep their recipe, on a narrow network."""
    is_for_cpu = preset.endswith("-small") or preset in ("tiny", "fast", "fast-perceptual")
    overrides = [*earlier_values, *EXACT, *_SHORT, *(() if is_for_cpu else _NARROW)]
    overrides.append("sample.tile=null")  # the same weights, asked for the same thing
    if preset.startswith("cyclegan"):  # at its own rate, rounding grows to 1% in three steps
        overrides.append("train.lr=1e-7")
    config = srdbm.load_config(preset, overrides)
    run = srdbm.train_model(
        srdbm.prepare_store(manifest, out / "store", config), out / "run", config
    )
    rows = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    state = load_file(run / "checkpoints/step-000000003.safetensors")
    weights = load_file(run / "model/model.safetensors")
    return {
        "loss": [row["loss"] for row in rows],
        "lr": [row["lr"] for row in rows],
        # Adam moves a bias before a norm by its whole rate, on rounding error alone.
        "weights": sketch(weights[name] for name in sorted(weights) if weights[name].ndim > 1),
        "moments": sketch(state[name] for name in sorted(state) if "/exp_avg/" in name),
        "prediction": sketch([srdbm.load_model(run, config).upsample(lr, [0, 5])]),
    }


def record(manifest, lr, scratch, methods):
    functions = {name: getattr(srdbm, name) for name in srdbm.__all__ if name != "Config"}
    return {
        "commands": commands(),
        "functions": {name: parameters(function) for name, function in functions.items()},
        "defaults": srdbm.Config().flat(),
        "presets": {name: settings(name) for name in preset_names()},
        "changes_of_method": {p: {m: settings(p, m) for m in methods} for p in preset_names()},
        "short_runs": {p: short_run(p, manifest, lr, scratch / p) for p in preset_names()},
    }


def dump_registry(root):
    """As rows, since the database names its own folder and ages with MLflow's migrations."""
    with closing(sqlite3.connect(root / "mlflow.db")) as database:
        database.row_factory = sqlite3.Row
        tables = {
            table: [dict(row) for row in database.execute(f"SELECT * FROM {table}")]
            for table in _REGISTRY_TABLES
        }
    tables["experiments"] = [row for row in tables["experiments"] if row["name"] != "Default"]
    (root / "registry.json").write_text(json.dumps(tables).replace(str(root), ROOT_MARK))


def load_registry(root: Path):
    """Into the empty database in `root`."""
    tables = json.loads((root / "registry.json").read_text().replace(ROOT_MARK, str(root)))
    with closing(sqlite3.connect(root / "mlflow.db")) as database, database:
        for table, rows in tables.items():
            for row in rows:
                columns, places = ", ".join(f'"{name}"' for name in row), ", ".join("?" * len(row))
                database.execute(
                    f"INSERT INTO {table} ({columns}) VALUES ({places})", list(row.values())
                )
