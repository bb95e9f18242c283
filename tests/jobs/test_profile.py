"""Reading site profiles: times, per-stage resources and sbatch options."""

import re

import pytest

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.rendezvous import job_port
from srdbm_dist.jobs.slurm.commands import NO_ANSWER
from srdbm_dist.jobs.slurm.options import options_by_name
from srdbm_dist.jobs.slurm.profile import load_profile, parse_minutes
from tests.support import ROOT


def profile_from(tmp_path, text):
    """Load a profile from YAML text."""
    (tmp_path / "site.yaml").write_text(text)
    return load_profile(tmp_path / "site.yaml")


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("90", 90),
        ("5:30", 6),
        ("12:00:00", 720),
        ("2-0", 2880),
        ("1-02:30", 1590),
        ("1-00:00:01", 1441),
    ],
)
def test_times_are_read_as_slurm_reads_them(text, minutes):
    assert parse_minutes(text) == minutes


def test_a_stage_overrides_the_defaults_and_adds_to_their_lists(tmp_path):
    profile = profile_from(
        tmp_path,
        "defaults: {partition: cpu, account: 007, time: 12:00:00, setup: [a]}\n"
        "train: {partition: gpu, setup: b}",
    )
    train = profile.resources("train")
    assert (train.partition, train.account, train.time, train.setup) == (
        "gpu",
        "007",
        720,
        ["a", "b"],
    )
    assert profile.resources("gather").partition == "cpu"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('train: {account: "lab\\ntouch x"}', "train.account.*newline"),
        ('train: {options: ["comment=a\\nb"]}', "train.options.*newline"),
        ('train: {options: ["a b=c"]}', "name=value"),
        ("train: {options: [--array=1-3]}", "--array"),
        ("train: {time: 2h}", "train.time.*HH:MM:SS"),
        ("train: {partion: gpu}", "train.partition"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, text, cause):
    with pytest.raises(UserError, match=cause):
        profile_from(tmp_path, text)


def test_ports_differ_between_jobs_and_avoid_the_ephemeral_range():
    ports = {job_port(job) for job in range(9_990_000, 10_000_000)}
    assert len(ports) == 10_000 and min(ports) >= 1024 and max(ports) < 32768


@pytest.mark.parametrize(
    ("options", "joined"),
    [
        (["gres=tmp:10G,nic:1", "gres=tmp:20G"], {"gres": "tmp:20G,nic:1"}),
        (["exclude=n[1,3]", "exclude=m[3,5]", "hold"], {"exclude": "n[1,3],m[3,5]", "hold": None}),
    ],
)
def test_lists_in_repeated_options_are_joined(options, joined):
    assert options_by_name(options) == joined


def test_the_profiles_in_the_guide_load(tmp_path):
    pages = ("how-to/cluster.md", "getting-started/first-slurm-job.md", "reference/site-profile.md")
    manual = "".join((ROOT / "docs" / page).read_text() for page in pages)
    examples = re.findall(r"(?s)```yaml\n(.*?)```", manual)
    train = [profile_from(tmp_path, text).resources("train") for text in examples]
    assert train[1].setup and train[2].python[0] == "apptainer" and train[3].srun_options
    assert [each.partition for each in train] == ["gpu"] * 6


def test_the_batch_script_and_the_commands_agree_on_what_is_no_answer():
    text = (ROOT / "srdbm_dist/jobs/slurm/batch.sh").read_text()
    assert "".join(re.findall(r"SRDBM_NO_ANSWER\+?='(.*)'", text)) == NO_ANSWER
