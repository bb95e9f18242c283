"""YAML files that are too large, too deep or recursive are refused."""

import pytest

from srdbm_dist import load_config
from srdbm_dist.errors import UserError
from tests.messages import lines_naming

NINEFOLD = [f"  - &a{n} [{', '.join([f'*a{n - 1}' if n else '1'] * 9)}]" for n in range(11)]
EXCESSES = {
    "train: " + "[" * 20000 + "]" * 20000: (32, "levels"),
    "\n".join(["a0: &a0 []", *(f"a{n + 1}: &a{n + 1} [*a{n}]" for n in range(50))]): (32, "levels"),
    "\n".join(["train:", " flips:", *NINEFOLD]): ("10,000",),
    f"a: &a {'x' * 20000}\nb: [{'*a, ' * 100}]": ("1 MiB", "alias"),
    "#" * 2**21: ("1 MiB",),
}


@pytest.mark.parametrize(
    "text", EXCESSES, ids=["deep", "deep aliases", "many", "long aliases", "long"]
)
def test_settings_and_profiles_have_limits(cli, tmp_path, text):
    (tmp_path / "a.yaml").write_text(text)
    for option in ("-c", "--on"):
        output = cli("prepare", ".", "--out", "store", option, "a.yaml", code=2)
        assert lines_naming(output, "a.yaml", *EXCESSES[text])


def test_long_chains_loops_and_many_unknown_keys_are_refused(tmp_path):
    for n in range(40):
        (tmp_path / f"{n}.yaml").write_text(f"extends: {n + 1}.yaml")
    (tmp_path / "loop.yaml").write_text("train: &a {flips: *a}")
    (tmp_path / "keys.yaml").write_text("\n".join(f"key{n}: 1" for n in range(300)))
    for name, cause in [("0", "32 files"), ("loop", "recursive"), ("keys", r"\s290\b")]:
        with pytest.raises(UserError, match=cause):
            load_config(f"{name}.yaml")
    with pytest.raises(UserError, match="32 levels"):
        load_config(None, ["train.flips=" + "[" * 5000 + "]" * 5000])


def test_ordinary_aliases_work(tmp_path):
    (tmp_path / "a.yaml").write_text("data: {factor: &f [2, 2, 3], split: *f}")
    assert load_config("a.yaml").data.split == (2, 2, 3)
