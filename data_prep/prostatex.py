"""Prepare the paper's prostate data set from the axial T2w series of ProstateX.

    python data_prep/prostatex.py DOWNLOAD --out STORE [--on site.yaml]

DOWNLOAD is the folder that TCIA's data retriever made. STORE is the prepared data set to write.
Subjects are split 268 to 66 as in the paper, or in that proportion. Other arguments go to `srdbm
prepare`.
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
    """Run `srdbm prepare` on a ProstateX download, taking each study's last axial T2w series."""
    if len(sys.argv) < 2 or sys.argv[1] in ("-h", "--help"):
        print(__doc__)
        return
    download, *others = sys.argv[1:]
    sys.exit(run_command("prepare", download, "-c", "paper-prostate", *SETTINGS, *others))


if __name__ == "__main__":
    main()
