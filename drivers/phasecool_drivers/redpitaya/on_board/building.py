"""The files from which the board links its program. Compiling them takes a minute, so they are cached."""

import contextlib
import inspect
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from phasecool import InstrumentError, kernels
from phasecool.design import Coefficients
from phasecool.kernels import LawKernel
from phasecool_drivers.redpitaya.on_board.layout import c_header, hash_of, layout_hash

ARM, THIS_PC = "arm", "pc"
_HERE = Path(__file__).parent
_CYCLE_SOURCES = [
    *(f"on_board/{name}.py" for name in ("bus", "inputs", "cycle", "layout")),
    "three_modes/ring.py",
    "three_modes/oscillators.py",
    "registers.py",
]
_GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_DISABLE_JIT": "0", "NUMBA_OPT": "1"}
_SCALAR = {"NUMBA_LOOP_VECTORIZE": "0", "NUMBA_SLP_VECTORIZE": "0"}
_WAIT_S = 0.1
_LONGEST_COMPLAINT = 600


class BoardLaw(NamedTuple):
    """A law, with the values of its whole-number constants, such as the filter's order. No run changes those."""

    kernel: LawKernel
    fixed: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, coefficients: Coefficients) -> "BoardLaw":
        _, kernel, constants = coefficients
        assert kernel and constants is not None
        names = [name for name in kernel.constants.names or () if kernel.constants[name] == int]  # noqa: E721
        return cls(kernel, tuple((name, int(constants[name][0])) for name in names))

    @property
    def symbol(self) -> str:
        parts = [self.kernel.step.__module__.rpartition(".")[2], *(f"{name}{value}" for name, value in self.fixed)]
        return "_".join(["law", *parts])


def program_files(
    target: str, mode_count: int, laws: Sequence[BoardLaw], on_compiling: Callable[[], None] = lambda: None
) -> dict[str, bytes]:
    """The files to upload, by name. While they compile, `on_compiling` is called often, and may raise to end that."""
    folder = user_cache_path("phasecool") / "board"
    common = [*sorted(Path(kernels.__file__).parent.rglob("*.py")), _HERE / "compiler.py", _HERE / "arithmetic.py"]
    tools = f"{target} {version('numba')} {version('llvmlite')}"

    def cached(name: str, sources: list[Path], layout: int = 0) -> Path:
        key = hash_of(f"{tools} {layout}".encode(), *(path.read_bytes() for path in common + sources))
        return folder / f"{name}-{key:x}.o"

    jobs: dict[str, tuple[Path, BoardLaw | int]] = {
        law.symbol: (cached(law.symbol, [Path(inspect.getfile(inspect.unwrap(law.kernel.step)))]), law) for law in laws
    }
    sources = [_HERE.parent / name for name in _CYCLE_SOURCES]
    jobs["cycle"] = cached(f"cycle{mode_count}", sources, layout_hash()), mode_count
    try:
        while missing := [job for job in jobs.values() if not job[0].exists()]:
            folder.mkdir(parents=True, exist_ok=True)
            on_compiling()
            # Another run may be compiling the same.
            with contextlib.suppress(Timeout), FileLock(folder / f"{target}.lock", timeout=_WAIT_S):
                if not any(path.exists() for path, _ in missing):
                    _compile(pickle.dumps((target, missing)), folder, on_compiling)
        objects = {f"{name}.o": path.read_bytes() for name, (path, _) in jobs.items()}
    except OSError as error:
        raise InstrumentError(f"Cannot keep the board's program in {folder}: {error}. Make it writable.") from None
    header = c_header([law.symbol for law in laws])
    return {"program.c": (_HERE / "program.c").read_bytes(), "layout.h": header.encode(), **objects}


def end_of(complaint: str) -> str:
    """The end of what a tool has printed, as one short line."""
    return " ".join(complaint.split())[-_LONGEST_COMPLAINT:]


def _compile(jobs: bytes, folder: Path, on_compiling: Callable[[], None]) -> None:
    paths = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "NUMBA_CACHE_DIR": str(folder / "numba")}
    command = [sys.executable, "-P", "-m", f"{__package__}.compiler"]
    environment = {**os.environ, **_GENERIC, **_SCALAR, **paths}
    unsent: bytes | None = jobs
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, env=environment) as child:
        try:
            while child.returncode is None:
                on_compiling()
                try:
                    complaint = child.communicate(unsent, _WAIT_S)[1].decode(errors="replace")
                except subprocess.TimeoutExpired:
                    unsent = None
        finally:
            child.kill()
    if child.returncode:
        raise InstrumentError(f"Cannot compile the board's program: {end_of(complaint)}")
