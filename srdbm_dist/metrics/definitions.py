"""The image-quality metrics that evaluations report."""

from typing import NamedTuple

from srdbm_dist.errors import UserError


class Column(NamedTuple):
    heading: str
    scale: float
    digits: int

    @property
    def is_higher_better(self) -> bool:
        return self.heading.endswith("↑")

    def text(self, value: float | None) -> str:
        return "–" if value is None else f"{self.scale * value:.{self.digits}f}"


COLUMNS = {
    "psnr": Column("PSNR (dB) ↑", 1, 2),
    "ssim": Column("SSIM ↑", 1, 4),
    "gmsd": Column("GMSD ×100 ↓", 100, 2),
    "lpips": Column("LPIPS ×100 ↓", 100, 2),
    "psnr_mask": Column("PSNR in mask (dB) ↑", 1, 2),
}


METRICS = tuple(COLUMNS)
PAPER_METRICS = ("psnr", "ssim", "gmsd", "lpips")


def column_of(metric: str) -> Column:
    if metric not in COLUMNS:
        raise UserError(f"--metric {metric} is not understood. Choose from {', '.join(METRICS)}.")
    return COLUMNS[metric]
