"""What the benchmarks share: their flags, timing, peak memory and result tables."""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# A child's peak counts its parent's size at the fork, so a small process stands between.
_MEASURE = """\
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:])
print("\\n", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small size, to check that it runs")
    flags.add_argument("--out", type=Path, default=Path("benchmark-results"), metavar="DIR")
    return flags


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def medians(jobs: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The median seconds of each job. They take turns, so that noise falls on all alike."""
    rounds = [{name: timed(job)[0] for name, job in jobs.items()} for _ in range(repeats)]
    return {name: statistics.median(times[name] for times in rounds) for name in jobs}


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    result: dict[str, Any]


def run_command(*args: Any, env: dict[str, str] | None = None) -> Run:
    """Run `bigtrace ARGS --json` in a new process, and measure its peak resident memory."""
    command = [sys.executable, "-m", "bigtrace", *map(str, args), "--json"]
    seconds, output = timed(
        lambda: subprocess.check_output(
            [sys.executable, "-S", "-c", _MEASURE, *command], env={**os.environ, **(env or {})}
        )
    )
    result, peak = output.rsplit(maxsplit=1)
    return Run(seconds, int(peak) * (1 if sys.platform == "darwin" else 1024), json.loads(result))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.machine()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table. Floats keep three digits."""
    cells = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *cells])


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def publish(out: Path, name: str, *sections: str) -> None:
    """Print the results, and write them to OUT/NAME.md."""
    text = "\n\n".join([*sections, hardware()]) + "\n"
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text, encoding="utf-8")
    print(text)
