"""Show the results of the comparison as a Markdown table and as a chart."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import pages
from benchmarks.harness.pages import Ratio, figure
from benchmarks.harness.peers import PATH_STEPS, PEERS
from benchmarks.harness.runs import Rows
from benchmarks.harness.trials import Trial, fastest_first


@dataclass(frozen=True)
class _Row:
    case: str
    ours: Trial
    peer: Trial | None
    nearest: Trial | None  # of the fits that a stopped peer did finish

    @property
    def speedup(self) -> Ratio | None:
        """There is none without a peer, or if pianomlr did not reach the target."""
        if not (self.peer and self.ours.reached):
            return None
        return Ratio(self.peer.seconds / self.ours.seconds, not self.peer.reached)


def _rows(stored: Rows) -> list[_Row]:
    rows = []
    for name, row in stored.items():
        sides = {side: Trial(**trial) for side, trial in row["sides"].items()}
        ours, nearest = sides.pop("pianomlr"), sides.pop("nearest", None)
        # If none reached the target, only the smallest of their bounds holds for them all.
        ranked = fastest_first(sorted(sides.values(), key=lambda trial: trial.seconds))
        rows.append(_Row(name, ours, next(iter(ranked), None), nearest))
    return rows


def _mean(rows: list[_Row]) -> str:
    return f"Geometric mean: {pages.mean_ratio([row.speedup for row in rows if row.speedup])}."


def _megabytes(trial: Trial) -> str:
    return "" if trial.megabytes is None else f"{max(trial.megabytes, 0):.1f}"


def _cells(row: _Row, scale: float) -> list[str]:
    ours, peer = row.ours, row.peer
    time = "failed" if ours.error else figure(scale * ours.seconds)
    if not (ours.error or ours.reached):
        time += f" (missed: {ours.distance:.0e})"
    if peer is None:
        return [row.case, "none", "", "", time, "none", "", _megabytes(ours)]
    at_least, near = "> " * (not peer.reached), row.nearest if peer.distance is None else peer
    peers_time = at_least + figure(scale * peer.seconds)
    if at_least and near:
        peers_time += f" [{near.distance:.0e} at {figure(scale * near.seconds)}]"
    return [
        row.case,
        peer.peer + f", {PATH_STEPS} alphas" * PEERS[peer.peer].on_a_path,
        f"{peer.tol:.0e}, {peer.threads}",
        peers_time,
        time,
        str(row.speedup or "none"),
        at_least + _megabytes(peer),
        _megabytes(ours),
    ]


def table(stored: Rows, unit: str = "s") -> str:
    rows, scale = _rows(stored), {"s": 1, "ms": 1e3}[unit]
    header = ["case", "fastest peer", "tol, threads", f"peer, {unit}", f"pianomlr, {unit}"]
    header += ["speed-up", "peer, MB", "pianomlr, MB"]
    return f"{pages.table(header, (_cells(row, scale) for row in rows), 3)}\n\n{_mean(rows)}"


def draw(stored: Rows, path: Path) -> None:
    """Draw each case's speed-up as a bar on a logarithmic axis, if any case has one."""
    from matplotlib.figure import Figure

    rows = _rows(stored)
    named = sorted((r.speedup, f"{r.case} ({r.peer.peer})") for r in rows if r.speedup and r.peer)
    if not named:
        return
    speedups, names = zip(*named, strict=True)
    chart = Figure(figsize=(8, 1.5 + 0.27 * len(named)), layout="constrained")
    axes = chart.subplots()
    colours = ["#9ecae1" if ratio.is_bound else "#2171b5" for ratio in speedups]
    bars = axes.barh(names, [ratio.value - 1 for ratio in speedups], left=1, color=colours)
    axes.bar_label(bars, list(map(str, speedups)), padding=3, fontsize=9)
    axes.axvline(1, color="black", linewidth=0.8)
    limits = min(1, speedups[0].value / 2), max(10, speedups[-1].value * 2.5)
    axes.set(xscale="log", xlim=limits)
    axes.set_xlabel("peer's time / pianomlr's (pale bars are lower bounds)")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(y=0.01)
    chart.suptitle(f"pianomlr against the fastest peer\n{_mean(rows)}", fontsize=11)
    chart.savefig(path, dpi=130)
