"""Run the benchmarks. Exits with 1 if a target is missed."""

import argparse
import sys
from importlib import import_module

from benchmarks import report

SUITES = (
    *("rows", "models", "footprint", "edits", "large", "traffic", "memory", "overhead", "startup"),
    *("serving", "growth", "writing", "upkeep"),
)

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", metavar="suite", help=f"of {', '.join(SUITES)}")
parser.add_argument("--record", action="store_true", help="update docs/performance.md")
arguments = parser.parse_args()
if unknown := set(arguments.suites) - set(SUITES):
    parser.error(f"there is no suite {', '.join(unknown)}")

missed = []
for suite in arguments.suites or SUITES:
    print(f"\n## {suite}\n", flush=True)
    results = []
    for result in import_module(f"benchmarks.{suite}").run():
        results.append(result)
        print(report.markdown([result]).splitlines()[2], file=sys.stderr, flush=True)
    print(report.markdown(results), flush=True)
    missed += [result.work for result in results if not result.met]
    if arguments.record:
        report.record(suite, results)
sys.exit(f"\nMissed: {'; '.join(missed)}" if missed else 0)
