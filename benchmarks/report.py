"""Results as Markdown, and as a chart."""

import re
from itertools import groupby
from pathlib import Path
from statistics import median, quantiles

from benchmarks.timing import Comparison, summary

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def markdown(results):
    if len(kinds := [list(group) for _, group in groupby(results, type)]) > 1:
        return "\n\n".join(map(markdown, kinds))
    if isinstance(results[0], Comparison):
        rows = [("Work", "labox-orm, ms", "Compared with, ms", "Ratio", "Target")]
        rows += [_comparison(result) for result in results]
        return "\n\n".join(filter(None, [_table(rows), _everyone(results)]))
    rows = [("Work", "Measured", "Target")]
    for result in results:
        digits = 0 if result.value >= 20 or result.value == int(result.value) else 1
        rows.append((result.work, f"{result.value:,.{digits}f} {result.unit}", _target(result)))
    return _table(rows)


def _comparison(result):
    ours, theirs = (summary(result.times[name]) for name in (result.ours, result.rival))
    return result.work, ours, f"{theirs} ({result.rival})", f"{result.ratio:.2f}", _target(result)


def _target(result):
    if result.target is None:
        return ""
    return f"≤ {result.target:,}" + ("" if result.met else ", **missed**")


def _crowded(results):
    return [result for result in results if len(result.times) > 2]


def _everyone(results):
    """The times of the contenders that the first table leaves out."""
    if not (results := _crowded(results)):
        return ""
    names = dict.fromkeys(name for result in results for name in result.times)
    rows = [("ms", *(result.work for result in results))]
    for name in names:
        times = (result.times.get(name) for result in results)
        rows.append((name, *(summary(each) if each else "" for each in times)))
    return _table(rows)


def _table(rows):
    rows.insert(1, ["---"] * len(rows[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def record(suite, results):
    """Put the results between the suite's two marks in the manual."""
    section = f"<!-- {suite} -->\n\n{markdown(results)}\n\n<!-- /{suite} -->"
    pattern = re.compile(f"<!-- {suite} -->.*<!-- /{suite} -->", re.S)
    PAGE.write_text(pattern.sub(lambda _: section, PAGE.read_text()))
    if suite == "rows":
        _draw(_crowded(results), PAGE.with_suffix(".svg"))


def _draw(results, path):
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "labox", "font.size": 9})
    figure = Figure(figsize=(9, 5), layout="constrained")
    for axes, result in zip(figure.subplots(2, 2, sharey="row").flat, results, strict=True):
        names = list(result.times)[::-1]
        times = [[time * 1000 for time in result.times[name]] for name in names]
        quartiles = [quantiles(each, method="inclusive") for each in times]
        spread = [[q[1] - q[0] for q in quartiles], [q[2] - q[1] for q in quartiles]]
        colors = ["#1565c0" if name == result.ours else "#b0bec5" for name in names]
        bars = axes.barh(names, list(map(median, times)), xerr=spread, color=colors)
        axes.bar_label(bars, fmt="{:,.0f}", padding=4)
        axes.set(title=f"{result.work} (ms)", xmargin=0.2, xticks=[])
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None})
