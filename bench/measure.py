"""Runs programs, and measures what they take together with the daemons that work for them."""

import hashlib
import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20

Command = Sequence[str | Path]
Daemon = subprocess.Popen[str]


@dataclass(frozen=True)
class Cost:
    """Wall time, CPU time of all processes together, and the peak memory of the largest."""

    seconds: float
    cpu_seconds: float
    peak_mib: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s ({self.cpu_seconds:.1f} s CPU, {self.peak_mib:.0f} MiB)"


def median(costs: Sequence[Cost]) -> Cost:
    """The median times, with the worst memory."""
    return Cost(
        statistics.median(cost.seconds for cost in costs),
        statistics.median(cost.cpu_seconds for cost in costs),
        max(cost.peak_mib for cost in costs),
    )


def total(costs: Sequence[Cost]) -> Cost:
    """The sum of the times, with the worst memory."""
    return Cost(
        sum(cost.seconds for cost in costs),
        sum(cost.cpu_seconds for cost in costs),
        max(cost.peak_mib for cost in costs),
    )


def run(command: Command) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {done.stderr}")
    return done.stdout


@contextmanager
def daemon(command: Command, cwd: Path | None = None, log: Path | None = None) -> Iterator[Daemon]:
    """Runs a program until the block ends. Its output goes to `log`, or else to a pipe."""
    with (log or Path(os.devnull)).open("w") as sink:
        output = sink if log else subprocess.PIPE
        process = subprocess.Popen(
            command, cwd=cwd, stdin=subprocess.PIPE, stdout=output, stderr=sink, text=True
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_until(holds: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 300
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.1)


def memory_mib(process: Daemon, field: str = "VmHWM") -> float:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def cpu_seconds(process: Daemon) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def timed(command: Command, daemons: Sequence[Daemon] = (), cwd: Path | None = None) -> Cost:
    """Times one command, from a disk with nothing left to write."""
    os.sync()
    running = [process for process in daemons if process.poll() is None]
    cpu_before, started = sum(map(cpu_seconds, running)), time.monotonic()
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(command, cwd=cwd, stdin=quiet, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.monotonic() - started
    process.returncode = status
    if status:
        raise RuntimeError(f"{command} failed")
    cpu = usage.ru_utime + usage.ru_stime + sum(map(cpu_seconds, running)) - cpu_before
    return Cost(seconds, cpu, max([usage.ru_maxrss / 1024, *map(memory_mib, running)]))


def random_file(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        for offset in range(0, size, MIB):
            file.write(os.urandom(min(MIB, size - offset)))
    return path


def random_folder(path: Path, files: int, size: int) -> Path:
    """A folder of files, a hundred in each subfolder."""
    for number in range(files):
        folder = path / f"{number // 100:04}"
        folder.mkdir(parents=True, exist_ok=True)
        random_file(folder / f"{number}.bin", size)
    return path


def digest(path: Path) -> bytes:
    """A hash of a file's bytes, or of a folder's names and bytes."""
    whole = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        whole.update(bytes(file.relative_to(path)))
        if file.is_file():
            with file.open("rb") as stream:
                whole.update(hashlib.file_digest(stream, "sha256").digest())
    return whole.digest()


def check(copy: Path, original: Path) -> None:
    """Fails unless the copy is right, and removes it."""
    if digest(copy) != digest(original):
        raise RuntimeError(f"{copy} differs from {original}")
    run(["rm", "-rf", copy])


@contextmanager
def mounted(command: Command, point: Path) -> Iterator[Daemon]:
    """Runs a command that mounts something at `point`, until the block ends."""
    point.mkdir(exist_ok=True)
    with daemon(command) as process:
        wait_until(point.is_mount, f"{command} mounted nothing")
        try:
            yield process
        finally:
            run(["umount", point])


def read_all(copy: Path, original: Path, daemons: Sequence[Daemon]) -> Cost:
    """Times reading each file at or below `copy` once, and then checks them."""
    cost = timed(["find", copy, "-type", "f", "-exec", "cat", "{}", "+"], daemons)
    if digest(copy) != digest(original):
        raise RuntimeError(f"{copy} differs from {original}")
    return cost
