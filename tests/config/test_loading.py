"""Loading settings from presets, YAML files and command-line overrides."""

import pytest

from srdbm_dist.config import load_config, preset_names
from srdbm_dist.errors import UserError

CLEAN = """# café
seed: 10
data:
  factor: [3, 3, 2]
train:
  lr: 0.0002
  steps: 1000
  compile: true
"""


def read(tmp_path, content):
    path = tmp_path / "config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("0.0002", "2e-4"),
        CLEAN.replace("1000", "1e3"),
        CLEAN.replace("1000", "1_000"),
        CLEAN.replace("seed: 10", "seed: 010"),
        CLEAN.replace("true", "Yes"),
        CLEAN.replace("[3, 3, 2]", "3x3x2"),
        CLEAN.replace("data:\n  factor", "data.factor"),
        "---\n" + CLEAN + "eval:\n",
    ],
)
def test_a_config_reads_alike_however_it_was_saved(tmp_path, content):
    config = read(tmp_path, content)
    assert (config.seed, config.data.factor) == (10, (3, 3, 2))
    assert (config.train.lr, config.train.steps, config.train.compile) == (0.0002, 1000, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("train:\n\tsteps: 5\n", "line 2.*tab"),
        ("train:\n  steps: 5\n  steps: 6\n", "line 3.*steps"),
        ("train:\n  lr: 0,0002\n", "train.lr.*0,0002.*config.yaml"),
        ("train:\n  lr: .nan\n", "train.lr"),
        ("train:\n  stpes: 5\n", "train.stpes.*train.steps"),
        ("input:\n  label_names: {1: lesion}\n", "input.label_names has no keys.*list"),
        ("steps: 5\n", "(train|sample).steps"),
        ("", "config.yaml.*empty"),
        ("# café\n".encode() + b"# \xe9\n", "(?i)line 2.*utf-8"),
        ("seed:5\n", "key: value"),
        ("extends: config.yaml\n", "config.yaml.*loop"),
        ("variant: huge\n", "variant.*prostate, published, small"),
        ("method.name: gan\n", "method.name.*gan.*bicubic.*cyclegan"),
        ("format_version: 99\n", "config.yaml.* 99"),
        ("data:\n  factor: [4, 4]\n", "data.factor.*three"),
        ("network:\n  width: 12\n", "network.width.*network.groups"),
        (b"\x00\x01\x02 not text at all \xff", "config.yaml"),
    ],
)
def test_a_bad_config_names_its_cause(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content)


def test_overrides_replace_a_presets_run_length():
    train = load_config("paper-brain", ["train.steps=2"]).train
    assert (train.steps, train.epochs) == (2, None)


def test_override_values_stay_text():
    config = load_config(None, ["input.match=*T1: [a]*", "input.series=007", "train.crop=null"])
    assert (config.input.match, config.input.series, config.train.crop) == (
        "*T1: [a]*",
        "007",
        None,
    )


@pytest.mark.parametrize("name", preset_names())
def test_a_resolved_config_reads_back(tmp_path, name):
    assert read(tmp_path, load_config(name).as_yaml()).flat() == load_config(name).flat()


@pytest.mark.parametrize(
    ("name", "factor"), [("paper-brain", [4, 4, 4]), ("paper-prostate", [3, 3, 2])]
)
def test_paper_presets_hold_the_published_settings(name, factor):
    published = {
        "data.factor": factor,
        "method.timesteps": 100,
        "method.nu": 1e-4,
        "method.l1_weight": 4,
        "method.lpips_weight": 1,
        "network.width": 64,
        "network.multipliers": [1, 2, 4, 8],
        "train.epochs": 100,
        "train.global_batch": 16,
        "train.lr": 2e-4,
        "train.warmup_steps": 1000,
        "train.ema_decay": 0.9995,
        "train.ema_warmup": False,
        "train.crop": None,
        "sample.steps": 10,
    }
    assert published.items() <= load_config(name).flat().items()


def test_a_file_says_which_variant_of_another_method_it_takes(tmp_path):
    read(tmp_path, "extends: paper-brain\nvariant: small\n")
    network = load_config("config.yaml", ["method.name=swinir"]).network
    assert network == load_config("swinir-small").network != load_config("swinir").network
