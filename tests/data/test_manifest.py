"""Reading CSV manifests, in any encoding and dialect."""

import re
import unicodedata

import pytest

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data import manifest
from srdbm_dist.errors import UserError

CLEAN = "subject,path,split\n007,scans/a.nii,train\nZoë B.1,scans/é.nii,val\nNA,scans/c.nii,test\n"


def read(tmp_path, content, **options):
    (tmp_path / "scans").mkdir(exist_ok=True)
    for name in "aéc":
        (tmp_path / "scans" / f"{name}.nii").touch()
    path = tmp_path / "cohort.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return manifest.read_manifest(path, InputConfig(**options))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", " , ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n,,\n", ",,\n")),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Cohort, as of spring;;\n\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("subject,path,split", " Subject ,PATH,Split"),
        CLEAN.replace("/", "\\"),
        CLEAN.replace("train", "Training").replace("val", "VALIDATION"),
        CLEAN.replace("007", '"007"').replace("Zoë B", "Zoë\u00a0B"),
        unicodedata.normalize("NFD", CLEAN),
        CLEAN + "# exported by hand\nsubject,path,split\n",
    ],
)
def test_a_manifest_reads_alike_however_it_was_saved(tmp_path, content):
    listing = read(tmp_path, content)
    assert listing.mistakes == []
    assert [(entry.id, entry.path, entry.split) for entry in listing.entries] == [
        ("007", tmp_path / "scans/a.nii", "train"),
        ("Zoë B.1", tmp_path / "scans/é.nii", "val"),
        ("NA", tmp_path / "scans/c.nii", "test"),
    ]


def test_another_code_page_can_be_named(tmp_path):
    content = "subject,path\nŁódź,scans/a.nii\n".encode("cp1250")
    assert read(tmp_path, content, encoding="cp1250").entries[0].subject == "Łódź"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("\x1b[32ma,a.nii,train", "subject.*x1b"),
        ("a,,train", "path.*empty"),
        (",a.nii,train", "subject.*empty"),
        ("a,a.nii,holdout", "holdout"),
        ("a,b,a.nii,train", "','"),
        (r"a,C:\scans\a.nii,train", "Windows"),
    ],
)
def test_a_bad_row_is_named_by_line(tmp_path, row, cause):
    (mistake,) = read(tmp_path, f"A title\n{CLEAN}{row}\n").mistakes
    assert "line 6" in mistake and re.search(cause, mistake)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "cohort.csv.*empty"),
        ("id,file\n1,a.nii\n", "id,file"),
        ("subject,path,Path\n", "twice"),
    ],
)
def test_a_bad_header_is_refused(tmp_path, content, cause):
    with pytest.raises(UserError, match=cause):
        read(tmp_path, content)


def test_too_many_rows_are_refused(tmp_path):
    with pytest.raises(UserError, match="1,000,000"):
        read(tmp_path, "subject,path\n" + "a,b\n" * 1_000_100)


def test_a_subjects_scans_get_distinct_ids(tmp_path):
    listing = read(tmp_path, "subject,path\na,v1/t1.nii\na,v2/t1.nii\nb,x.nii\nb,y.nii\n")
    assert [entry.id for entry in listing.entries] == ["a_v1_t1", "a_v2_t1", "b_x", "b_y"]
