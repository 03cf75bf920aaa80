"""Time lexis beside its peers, each in a process of its own: python -m benchmarks [WORK ...]"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import scale, tables
from benchmarks.processes import Runner
from benchmarks.workloads import WORKLOADS

CHOICES = [*WORKLOADS, "scale"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(CHOICES)}; by default all")
    parser.add_argument("--shrink", type=int, default=1, help="divide the numbers of persons")
    parser.add_argument("--limit", type=float, default=100, help="seconds allowed for each peer")
    options = parser.parse_args()
    if unknown := set(options.work) - set(CHOICES):
        parser.error(f"unknown work: {', '.join(sorted(unknown))}")
    chosen = options.work or CHOICES

    print(tables.machine())
    with tempfile.TemporaryDirectory() as folder:
        runner = Runner(Path(folder), options.shrink, options.limit)
        if compared := [WORKLOADS[name] for name in chosen if name in WORKLOADS]:
            print(f"\n{tables.COMPARISON_HEADER}")
        for work in compared:
            ours = runner.python(work.name, "lexis", work.data)
            peers = {peer.label: peer.run(runner, work) for peer in work.peers}
            print(tables.comparison(work.title, ours, peers), flush=True)
        if "scale" in chosen:
            print(f"\n{scale.report(runner)}")


if __name__ == "__main__":
    main()
