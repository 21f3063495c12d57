"""`python -m tests.benchmarks [TOPIC...]` prints each figure beside its target, as a Markdown table.

A missed target is printed as NO. The exit status tells only whether every benchmark ran.
"""

import argparse
import subprocess
import sys
from importlib import import_module
from pathlib import Path

TOPICS = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))


def measure(topic):
    print(f"\n{topic}\n\n| Work | Measured | Target | Met | Beside |\n|---|---|---|---|---|", flush=True)
    for figure in import_module(f"tests.benchmarks.bench_{topic}").measure():
        met = "" if figure.met is None else "yes" if figure.met else "NO"
        value = f"{figure.value:,.0f}" if abs(figure.value) >= 1000 else f"{figure.value:.3g}"
        print(
            f"| {figure.work} | {value} {figure.unit} | {figure.target} | {met} | {figure.beside} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"default: {' '.join(TOPICS)}")
    topics = parser.parse_args().topics or TOPICS
    if unknown := set(topics) - set(TOPICS):
        parser.error(f"no topic {', '.join(sorted(unknown))}; there are {', '.join(TOPICS)}")
    if len(topics) == 1:
        return measure(topics[0])
    # A process each, so that one topic's memory and imports do not colour the next one's figures.
    return max(abs(subprocess.call([sys.executable, "-m", "tests.benchmarks", topic])) for topic in topics)


if __name__ == "__main__":
    sys.exit(main())
