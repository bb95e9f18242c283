"""The results of a scaling ladder as a table of all runs, a summary in Markdown and a plot."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import stdev

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srdbm_dist.experiments.ladder.runs import Measurement, Rung
from srdbm_dist.experiments.ladder.trend import (
    MIN_VALUES,
    Trend,
    best_run,
    fit_rate_exponents,
    group_by_rung,
    peak_rate,
)
from srdbm_dist.metrics.definitions import PAPER_METRICS
from srdbm_dist.reports.plot_style import without_axis_offsets
from srdbm_dist.utils.files import atomic_write, write_bytes, write_csv

TABLE, SUMMARY, PLOT = "ladder.csv", "ladder.md", "ladder.png"
_EXTRAPOLATIONS = (1, 10, 100, 1000)  # multiples of the largest run's compute


class LadderReport:
    """The analysis of a finished ladder.

    Args:
        results: Every run of the ladder.
        centre: The rung that was trained with several seeds. The other rungs of the main grid
            differ from it only in width and steps.

    Attributes:
        grid: The best run of each width and length, with the preset's batch and all subjects.
        trend: The fit to those runs, or None if they are too few.
    """

    def __init__(self, results: Sequence[Measurement], centre: Rung) -> None:
        self._results, self._centre, self._rungs = results, centre, group_by_rung(results)
        self.grid = self._best_runs(centre, "width", "steps")
        self.trend = Trend.fit(self.grid)
        longest = centre._replace(steps=max(run.rung.steps for run in self.grid))
        self._by_subjects = self._best_runs(longest, "subjects")
        self._by_seed = self._best_runs(centre, "seed")
        self._searches = {rung: runs for rung, runs in self._rungs.items() if len(runs) > 1}

    def _best_runs(self, like: Rung, *varied: str) -> list[Measurement]:
        """Return the best run of each rung that equals `like` in all but the `varied` fields."""
        reset = {field: getattr(like, field) for field in varied}
        return [
            best_run(runs) for rung, runs in self._rungs.items() if rung._replace(**reset) == like
        ]

    def write(self, out: Path) -> str:
        """Write the table, summary and plot into the folder `out`, and return the summary."""
        columns = ("lr", "parameters", "tflop", "train_seconds")
        rows = [
            run.rung._asdict()
            | {column: getattr(run, column) for column in columns}
            | {metric: run.scores.get(metric) for metric in PAPER_METRICS}
            | {"is_best_rate": run == best_run(self._rungs[run.rung])}
            for run in self._results
        ]
        write_csv(out / TABLE, list(rows[0]), rows)
        with atomic_write(out / PLOT) as path:
            self.plot().savefig(path, format="png", dpi=110)
        sections = (self._describe_grid(), self._describe_trend(), self._describe_rates())
        summary = "\n\n".join(block for section in sections for block in section) + "\n"
        write_bytes(out / SUMMARY, summary.encode())
        return summary

    def _describe_grid(self) -> Iterator[str]:
        """Yield the paragraphs and tables on the scores by size, length, subjects and seed."""
        yield "## PSNR of the validation subjects"
        yield _table(
            ("Width", "Parameters", "Steps", "Subjects", "Learning rate", "TFLOP", "PSNR (dB)"),
            (
                (
                    *(run.rung.width, f"{run.parameters:,}", f"{run.rung.steps:,}"),
                    *(run.rung.subjects, f"{run.lr:g}", f"{run.tflop:.3g}", f"{_psnr(run):.2f}"),
                )
                for run in [*self.grid, *self._by_subjects[:-1]]
            ),
        )
        if len(scores := [_psnr(run) for run in self._by_seed]) > 1:
            yield (
                f"Over {len(scores)} seeds, width {self._centre.width} at {self._centre.steps:,} "
                f"steps has a standard deviation of {stdev(scores):.3f} dB."
            )

    def _describe_trend(self) -> Iterator[str]:
        """Yield the paragraphs and the table on the fitted trend and its extrapolation."""
        yield "## Trend"
        if not (trend := self.trend):
            yield f"A trend needs at least {MIN_VALUES} widths and {MIN_VALUES} lengths."
            return
        (floor, a, b), (p, q) = trend.coefficients, trend.exponents
        yield (
            f"The mean squared error is about {floor:.3g} + {a:.3g} × width^−{p:.2f} + {b:.3g} "
            f"× steps^−{q:.2f}, which misses the runs by {trend.residual:.3f} dB (RMS). The "
            "table extrapolates this fit. It assumes that the training subjects never run short."
        )
        largest, rows = max(run.tflop for run in self.grid), []
        for tflop in (times * largest for times in _EXTRAPOLATIONS):
            width, steps, psnr = trend.best_size(tflop, self.grid[0].rung.width)
            rows.append((f"{tflop:.3g}", f"{width:.0f}", f"{steps:,.0f}", f"{psnr:.2f}"))
        yield _table(("TFLOP", "Best width", "Steps", "Expected PSNR (dB)"), rows)

    def _describe_rates(self) -> Iterator[str]:
        """Yield the paragraphs and the table on the searches for the learning rate."""
        if not self._searches:
            return
        peaks = {rung: peak for rung, runs in self._searches.items() if (peak := peak_rate(runs))}
        yield "## Learning rates"
        yield _table(
            ("Width", "Steps", "Batch", "Rates tried", "Estimated best rate", "PSNR (dB)"),
            (
                (
                    *(rung.width, f"{rung.steps:,}", rung.batch),
                    f"{runs[0].lr:g} to {runs[-1].lr:g}",
                    f"{peaks[rung]:.2g}" if rung in peaks else "not within those tried",
                    f"{_psnr(best_run(runs)):.2f}",
                )
                for rung, runs in self._searches.items()
            ),
        )
        if exponents := fit_rate_exponents(peaks):
            powers = " × ".join(f"{name}^{power:.2f}" for name, power in exponents.items())
            yield f"The best rate is about proportional to {powers}."

    def plot(self) -> Figure:
        """Plot the PSNR against compute, and against the rate and the subjects if they vary."""
        panels = [self._plot_compute]
        if self._searches:
            panels.append(self._plot_rates)
        if len(self._by_subjects) > 1:
            panels.append(self._plot_subjects)
        figure = Figure(figsize=(max(9, 4 * len(panels)), 3.9), layout="constrained")
        for axes, draw in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
        ):
            axes.set(xscale="log", ylabel="PSNR (dB)")
            axes.spines[["top", "right"]].set_visible(False)
            draw(axes)
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
        return without_axis_offsets(figure)

    def _colours(self) -> dict[int, str]:
        """Return the colour of each width."""
        widths = sorted({run.rung.width for run in self.grid})
        return {width: f"C{number}" for number, width in enumerate(widths)}

    def _plot_compute(self, axes: Axes) -> None:
        """Draw each width's runs and its trend against compute, and the runs with other seeds."""
        for width, colour in self._colours().items():
            runs = [run for run in self.grid if run.rung.width == width]
            label = f"Width {width}, {runs[0].parameters / 1e6:.2g} M parameters"
            axes.plot([r.tflop for r in runs], [*map(_psnr, runs)], "o", color=colour, label=label)
            if self.trend:
                steps = np.geomspace(runs[0].rung.steps, runs[-1].rung.steps)
                tflop = steps * runs[0].tflop / runs[0].rung.steps
                axes.plot(tflop, self.trend.psnr(width, steps), color=colour, linewidth=1)
        if len(seeds := self._by_seed) > 1:
            label = f"{len(seeds)} seeds"
            axes.plot(
                [r.tflop for r in seeds], [*map(_psnr, seeds)], "k_", markersize=12, label=label
            )
        axes.set(xlabel="Training compute (TFLOP)", title="Size and compute")

    def _plot_rates(self, axes: Axes) -> None:
        """Draw each search for the learning rate, in the colour of its width."""
        for rung, runs in self._searches.items():
            is_usual, rates = rung.batch == self._centre.batch, [run.lr for run in runs]
            colour = self._colours()[rung.width]
            axes.plot(rates, [*map(_psnr, runs)], ".-" if is_usual else ".:", color=colour)
            if not is_usual:
                end = rates[-1], _psnr(runs[-1])
                axes.annotate(f"batch {rung.batch}", end, fontsize="small", ha="right", va="top")
        _label_ticks(axes, (run.lr for runs in self._searches.values() for run in runs))
        axes.set(xlabel="Learning rate", title="One curve per width and length")

    def _plot_subjects(self, axes: Axes) -> None:
        """Draw the PSNR against the number of training subjects."""
        runs, rung = self._by_subjects, self._by_subjects[0].rung
        counts = [run.rung.subjects for run in runs]
        axes.plot(counts, [*map(_psnr, runs)], "o-", color=self._colours()[rung.width])
        _label_ticks(axes, counts)
        axes.set(xlabel="Training subjects", title=f"Width {rung.width}, {rung.steps:,} steps")


def _psnr(run: Measurement) -> float:
    """Return a run's PSNR in dB."""
    return run.scores["psnr"]


def _label_ticks(axes: Axes, values: Iterable[float]) -> None:
    """Put the ticks of a logarithmic x axis at the plotted values."""
    ticks = sorted(set(values))
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize="small")
    axes.set_xticks([], minor=True)


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a Markdown table."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
