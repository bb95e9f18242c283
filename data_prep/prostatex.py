"""The paper's prostate recipe: ProstateX's axial T2w series, split 268 to 66 or in that proportion.

    python data_prep/prostatex.py DOWNLOAD --out STORE [--on site.yaml]

DOWNLOAD is the folder that TCIA's data retriever made. Arguments go to `srdbm prepare`.
"""

import sys

from srdbm_dist.cli.scripts import run_command

SETTINGS = (
    # Also matches variants such as t2_tse_tra_320_p2, but not the sagittal and coronal series.
    "input.series=t2_tse_tra*",
    # A series is repeated when the patient moved, so the last is the one that was accepted.
    "input.pick=last",
)


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] in ("-h", "--help"):
        print(__doc__)
        return
    download, *others = sys.argv[1:]
    sys.exit(run_command("prepare", download, "-c", "paper-prostate", *SETTINGS, *others))


if __name__ == "__main__":
    main()
