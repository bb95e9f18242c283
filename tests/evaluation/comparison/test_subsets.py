"""Comparing within regions and groups, on tables of known scores and against SciPy."""

import json
import re
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from srdbm_dist import compare_evaluations
from srdbm_dist.errors import UserError
from tests.evaluation.comparison.reference import statsmodels_holm
from tests.figures import skip_figures
from tests.messages import has_line, warnings_in
from tests.support import read_csv, read_json, write_manifest

METRICS = ("psnr", "ssim", "gmsd", "lpips")
MEASURES = ("psnr", "ssim", "mae", "bias", "contrast_recovered")
ODD = r"=<b>50%_{a}$ & \x#"
ODD_IN_LATEX = r"=\textless{}b\textgreater{}50\%\_\{a\}\$ \& \textbackslash{}x\#"


@pytest.fixture(autouse=True)
def _without_figures():
    with skip_figures():
        yield


def subject(number):
    return f"s{number:02}"


def slice_scores(method, patient, session):
    """Return a scan's scores as (slices, metrics). A session's number sets its count of slices."""
    noise = np.random.default_rng([method, patient, session]).normal(size=(2 + session, 4))
    return [26 - 2 * session - 1.2 * method, 0.8, 0.1, 0.2] + noise * [1, 0.02, 0.01, 0.01]


def region_scores(method, patient, label):
    """Return a patient's MEASURES in a label. Bias and contrast err in both directions."""
    noise = np.random.default_rng([method, patient, label, 1]).normal(size=5)
    return [20 - 1.5 * method, 0.7, 0.05, 0, 1] + noise * [1, 0.05, 0.01, 0.02, 0.2]


def write_evaluation(name, method, patients=range(10), labels=None, groups=None, **summary):
    """Write an evaluation's tables, with three scans for each patient, and return its folder.

    Args:
        name: The folder's name.
        method: A number that seeds the scores. A higher one has a lower PSNR.
        patients: The patients' numbers.
        labels: The patients who have each label.
        groups: The name of the column, and a function from patient and session to the group.
        summary: Further entries of summary.json.
    """
    folder = Path(name)
    folder.mkdir()
    scans = {f"{subject(p)}_{session}": (p, session) for p in patients for session in range(3)}
    slices = [
        (subject(key[0]), scan, number, *scores)
        for scan, key in scans.items()
        for number, scores in enumerate(slice_scores(method, *key))
    ]
    write_manifest(folder / "slices.csv", slices, ("subject", "scan", "slice", *METRICS))
    means = [(subject(p), *patient_mean(method, p, range(3))) for p in patients]
    write_manifest(folder / "patients.csv", means, ("subject", *METRICS))
    summary |= {"settings": {"scans": repr(patients)}, "scan_digests": dict.fromkeys(scans, "0")}
    if labels:
        having = {label: [p for p in who if p in patients] for label, who in labels.items()}
        rows = [
            (subject(p), label, *region_scores(method, p, label))
            for label, who in having.items()
            for p in reversed(who)
        ]
        write_manifest(folder / "regions.csv", rows, ("subject", "label", *MEASURES))
        summary["regions"] = {
            "labels_digest": dict.fromkeys(scans, "first"),
            "names": {"2": ODD},
            "subjects": {str(label): len(who) for label, who in having.items() if who},
        }
    if groups:
        column, group_of = groups
        of_scan = {scan: group_of(*key) for scan, key in scans.items()}
        summary["groups"] = {"column": column, "of_scan": of_scan}
        summary["settings"]["eval.group_by"] = column
    (folder / "summary.json").write_text(json.dumps({"format_version": 1} | summary))
    return folder


def patient_mean(method, patient, sessions):
    return np.concatenate([slice_scores(method, patient, each) for each in sessions]).mean(0)


def substitute(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(), count=1, flags=re.MULTILINE)
    assert count
    path.write_text(text)


def notes_of(out):
    return "\n".join(read_json(out / "compare.json")["notes"])


def rows_for(path, metric):
    return [row for row in read_csv(path) if row["metric"] == metric]


def column(rows, name):
    return [float(row[name]) for row in rows]


def assert_tests_match(rows, pairs):
    """Check one metric's rows against SciPy, given the two methods' scores for each row."""
    p = [stats.wilcoxon(a, b).pvalue for a, b in pairs]
    assert column(rows, "n") == [len(a) for a, _ in pairs]
    assert column(rows, "mean_difference") == pytest.approx([np.mean(a - b) for a, b in pairs])
    assert column(rows, "p") == pytest.approx(p)
    assert column(rows, "p_holm") == pytest.approx(statsmodels_holm(p))
    assert column(rows, "p_fdr") == pytest.approx(stats.false_discovery_control(p))


def region_psnr(method, patients, label):
    return np.array([region_scores(method, patient, label)[0] for patient in patients])


LABELS = {2: range(10), 10: range(1, 9), 11: [0, 4, 9]}
CONTRAST = "contrast", lambda patient, session: ODD if session else "T1w"
SITE = "site", lambda patient, session: "north" if patient < 7 else "south"


def test_each_label_is_tested_on_the_patients_who_have_it(cli):
    folders = [write_evaluation(name, n, labels=LABELS) for n, name in enumerate("abc")]
    output = cli("compare", *folders, "--out", "out")
    assert has_line("\n".join(warnings_in(output)), "Too few", "1 of the 3 regions", "label 11")
    measures = {
        **{name: lambda s, n=n: s[:, n] for n, name in enumerate(MEASURES[:3])},
        "absolute_bias": lambda s: abs(s[:, 3]),
        "contrast_error": lambda s: abs(s[:, 4] - 1),
    }
    scores = {
        (label, method): np.array([region_scores(method, p, label) for p in who])
        for label, who in LABELS.items()
        for method in range(3)
    }
    table, page = read_csv(Path("out/region_table.csv")), Path("out/report.html").read_text()
    for name, measure in measures.items():
        rows = rows_for(Path("out/region_statistics.csv"), name)
        assert [(r["label"], r["method"]) for r in rows] == [
            (str(label), method) for label in LABELS for method in "bc"
        ]
        pairs = [(measure(scores[k, 0]), measure(scores[k, m])) for k in LABELS for m in (1, 2)]
        assert_tests_match(rows, pairs)
        means = [measure(each).mean() for each in scores.values()]
        assert column(table, f"{name}_mean") == pytest.approx(means)
        assert all(f"p = {p:.2g}<" in page for p in column(rows, "p_fdr"))
    assert column(table, "bias_mean") == pytest.approx([s[:, 3].mean() for s in scores.values()])
    assert "Benjamini-Hochberg" in page
    assert "Benjamini-Hochberg" in Path("out/region_table.tex").read_text()
    significant = column(rows_for(Path("out/region_statistics.csv"), "psnr"), "p_fdr")[1::2]
    assert has_line(output, "PSNR", "of c", f"{sum(p < 0.05 for p in significant)} of 3 regions")


@pytest.mark.parametrize(("kind", "expected"), [("region", "True"), ("group", "False")])
def test_the_stated_correction_decides(kind, expected):
    """Three tests with p = 2/64 pass the Benjamini-Hochberg correction, but not Holm's."""
    parts = dict.fromkeys((1, 2, 3), range(6)), ("visit", lambda patient, session: str(session))
    folders = [write_evaluation(name, n, range(6), *parts) for name, n in (("a", 0), ("b", 9))]
    out = compare_evaluations(folders, "out")
    rows = read_csv(out / f"{kind}_table.csv")
    assert [row["psnr_is_significant"] for row in rows] == ["", expected] * 3
    assert [row["psnr_place"] for row in rows] == ["1", "2"] * 3
    assert (f"Too few patients in every {kind}" in notes_of(out)) == (expected == "False")


def test_a_patient_with_another_label_map_is_left_out_of_the_regions_and_named():
    folders = [write_evaluation(name, n, labels={2: range(10)}) for n, name in enumerate("abc")]
    substitute(folders[2] / "summary.json", '"s03_1": "first"', '"s03_1": "corrected"')
    substitute(folders[1] / "summary.json", '"s05_0": "first", ', "")
    out = compare_evaluations(folders, "out")
    assert has_line(notes_of(out), "s03", "a and c", "different label maps")
    assert has_line(notes_of(out), "s05", "a and b", "different label maps")
    kept = [0, 1, 2, 4, 6, 7, 8, 9]
    pairs = [(region_psnr(0, kept, 2), region_psnr(method, kept, 2)) for method in (1, 2)]
    assert_tests_match(rows_for(out / "region_statistics.csv", "psnr"), pairs)
    assert {row["n"] for row in read_csv(out / "statistics.csv")} == {"10"}

    path = folders[1] / "summary.json"
    path.write_text(path.read_text().replace('"first"', '"other"'))
    assert "No regions are compared" in notes_of(compare_evaluations(folders, "out"))
    assert not list(out.glob("region_*")) and "<h2>Regions" not in (out / "report.html").read_text()


def test_an_undefined_contrast_leaves_the_patient_out_of_that_measure_only():
    folders = [write_evaluation(name, n, labels={2: range(10)}) for n, name in enumerate("ab")]
    substitute(folders[1] / "regions.csv", r"^(s04,.*,)[^,]+$", r"\1")
    out = compare_evaluations(folders, "out")
    counts = {row["metric"]: row["n"] for row in read_csv(out / "region_statistics.csv")}
    assert (counts["psnr"], counts["contrast_error"]) == ("10", "9")
    others = [region_scores(0, p, 2)[4] for p in range(10) if p != 4]
    means = column(read_csv(out / "region_table.csv"), "contrast_recovered_mean")
    assert means[0] == pytest.approx(np.mean(others))
    assert "(n = 9 to 10)" in (out / "region_table.tex").read_text()


@pytest.mark.parametrize(
    ("having", "tested", "note"),
    [("ab", ["b"], "among the others"), ("bc", [], "not tested"), ("a", None, "No regions")],
)
def test_an_evaluation_without_regions_is_named(having, tested, note):
    folders = [
        write_evaluation(name, n, labels={2: range(10)} if name in having else None)
        for n, name in enumerate("abc")
    ]
    out = compare_evaluations(folders, "out")
    lacking = ", ".join(name for name in "abc" if name not in having)
    assert has_line(notes_of(out), f"no region scores for {lacking}.", note)
    if tested is None:
        assert not list(out.glob("region_*"))
    else:
        assert [r["method"] for r in rows_for(out / "region_statistics.csv", "psnr")] == tested
        assert [row["method"] for row in read_csv(out / "region_table.csv")] == list(having)


def test_groups_are_tested_on_each_patients_scans_in_them_whoever_recorded_them():
    groups = None, CONTRAST, SITE
    folders = [write_evaluation(name, n, groups=groups[n]) for n, name in enumerate("abc")]
    out = compare_evaluations(folders, "out")
    members = {
        ("contrast", f"'{ODD}"): (range(10), [1, 2]),
        ("contrast", "T1w"): (range(10), [0]),
        ("site", "north"): (range(7), range(3)),
        ("site", "south"): (range(7, 10), range(3)),
    }
    means = [
        np.array([[patient_mean(method, p, sessions) for p in who] for method in range(3)])
        for who, sessions in members.values()
    ]
    table, page = read_csv(out / "group_table.csv"), (out / "report.html").read_text()
    for n, metric in enumerate(METRICS):
        rows = rows_for(out / "group_statistics.csv", metric)
        assert [(row["column"], row["group"]) for row in rows[::2]] == list(members)
        assert_tests_match(rows, [(m[0, :, n], m[k, :, n]) for m in means for k in (1, 2)])
        expected = np.concatenate([m[..., n].mean(1) for m in means])
        assert column(table, f"{metric}_mean") == pytest.approx(expected)
        assert all(f"p = {p:.2g}<" in page for p in column(rows, "p_holm"))
    assert has_line(notes_of(out), "Too few", "1 of the 4 groups", "site = south")


def test_groups_on_which_the_evaluations_disagree_are_left_out():
    moved = "Site", lambda patient, session: SITE[1](patient + 1, session)
    folders = write_evaluation("a", 0, groups=SITE), write_evaluation("b", 1, groups=moved)
    out = compare_evaluations(folders, "out")
    assert has_line(notes_of(out), "eval.group_by=site", "s06_0") and not list(out.glob("group_*"))


def test_regions_and_groups_cover_only_the_common_subjects():
    labels = {2: range(12), 5: [0]}
    folders = [
        write_evaluation("a", 0, range(10), labels, SITE),
        write_evaluation("b", 1, range(2, 12), labels, SITE),
    ]
    out = compare_evaluations(folders, "out", common_subjects=True)
    pair = [region_psnr(method, range(2, 10), 2) for method in (0, 1)]
    assert_tests_match(rows_for(out / "region_statistics.csv", "psnr"), [pair])
    pairs = [
        [np.array([patient_mean(method, p, range(3))[0] for p in who]) for method in (0, 1)]
        for who in (range(2, 7), range(7, 10))
    ]
    assert_tests_match(rows_for(out / "group_statistics.csv", "psnr"), pairs)
    assert "label maps" not in notes_of(out)


def test_the_names_of_labels_and_groups_stay_text():
    groups = ODD, lambda patient, session: f"two\n\nlines {ODD}"
    folders = [write_evaluation(n, 0, range(2), {2: [0, 1]}, groups) for n in "ab"]
    out = compare_evaluations(folders, "out")
    page = (out / "report.html").read_text()
    assert "<b>50" not in page and f"{ODD} (label 2)" in unescape(page)
    assert f"{ODD} = two\n\nlines {ODD}" in unescape(page)
    for file in ("statistics", "table"):
        assert {row["name"] for row in read_csv(out / f"region_{file}.csv")} == {f"'{ODD}"}
        assert {row["column"] for row in read_csv(out / f"group_{file}.csv")} == {f"'{ODD}"}
    assert rf"\emph{{{ODD_IN_LATEX} (label 2) (n = 2)}}" in (out / "region_table.tex").read_text()
    assert f"{ODD_IN_LATEX} = two lines {ODD_IN_LATEX}" in (out / "group_table.tex").read_text()


def test_many_labels_get_a_count_of_outcomes_and_a_table_over_several_pages():
    labels = dict.fromkeys(range(1, 15), range(6))
    methods = {"middle": 20, "worse": 40, "better": 0}
    folders = [write_evaluation(name, n, range(6), labels) for name, n in methods.items()]
    out = compare_evaluations(folders, "out")
    page = (out / "report.html").read_text()
    assert "<td>worse</td><td>14 / 0 / 0</td>" in page
    assert "<td>better</td><td>0 / 14 / 0</td>" in page
    assert r"\begin{longtable}" in (out / "region_table.tex").read_text()


@pytest.mark.parametrize(
    ("file", "pattern", "replacement"),
    [
        ("regions.csv", r"^s04,.*\n", ""),
        ("regions.csv", r"^(s04,.*\n)", r"\1\1"),
        ("regions.csv", r"^s04,2,", "s04,two,"),
        ("regions.csv", r"^s04,2,[^,]*", "s04,2,"),
        ("slices.csv", r"^(s04,s04_1,0,)[^,]*", r"\1"),
    ],
)
def test_a_damaged_table_is_refused(file, pattern, replacement):
    folders = [write_evaluation(n, 0, labels={2: range(10)}, groups=SITE) for n in "ab"]
    substitute(folders[1] / file, pattern, replacement)
    with pytest.raises(UserError, match=f"b/{file}.*Evaluate again"):
        compare_evaluations(folders, "out")
    assert not Path("out/report.html").exists()
