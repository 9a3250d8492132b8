"""Finished lanes on disk, in the format that docs/sweeps.md describes."""

import json
import os
import pathlib
import re
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxopt_fo.core import migrations

FORMAT = 5
_OWN_NAME = re.compile(r"part-\d{12}-\d+(-[0-9a-z]+)?")  # formats 1 to 3 name no run
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)


class Part(NamedTuple):
    """What one file holds."""

    sweep: dict[str, Any]  # its description
    run: str  # the same for all parts that one call has written
    lanes: np.ndarray
    columns: dict[str, np.ndarray]


class _LaterFormat(Exception):
    pass


class Checkpoint:
    """A folder of parts. Each names its sweep and its lanes, and so stands alone."""

    def __init__(self, folder: str | os.PathLike[str], sweep: dict[str, Any]) -> None:
        self.folder, self._sweep = pathlib.Path(folder), sweep
        self._run = uuid.uuid4().hex[:12]
        self._damaged: list[pathlib.Path] = []
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"`checkpoint` must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)

    def parts(self) -> Iterator[Part]:
        """Each sound part."""
        for path in self._own(".npz"):
            try:
                yield _read(path)
            except _LaterFormat as error:
                raise ValueError(f"{path} has format {error}: upgrade jaxopt_fo.") from None
            except _DAMAGE:
                warnings.warn(f"{path} is damaged; its lanes are computed again.", stacklevel=2)
                self._damaged.append(path)

    def tidy(self) -> None:
        """Set damaged parts aside, and delete what killed writers have left."""
        for path in self._damaged:
            path.replace(path.with_suffix(".damaged"))
        for path in self._own(".tmp"):
            path.unlink(missing_ok=True)

    def _own(self, suffix: str) -> list[pathlib.Path]:
        """The files whose names show that a sweep has written them. All others are the user's."""
        paths = self.folder.glob(f"part-*{suffix}")
        return sorted(path for path in paths if _OWN_NAME.fullmatch(path.stem) and path.is_file())

    def save(self, lanes: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        """Write a part. It appears under its name whole, or not at all."""
        path = self.folder / f"part-{lanes[0]:012d}-{len(lanes)}-{self._run}.npz"
        arrays: dict[str, Any] = {name: _storable(a[lanes]) for name, a in columns.items()}
        header = json.dumps({"format": FORMAT, "run": self._run, "sweep": self._sweep})
        draft = path.with_suffix(".tmp")
        try:
            while not path.exists():
                with open(draft, "wb") as file:
                    np.savez(file, header=header, lanes=lanes.astype(np.int64), **arrays)
                    file.flush()
                    os.fsync(file.fileno())
                try:
                    draft.replace(path)
                except FileNotFoundError:  # another writer of this sweep has just tidied
                    continue
        finally:
            draft.unlink(missing_ok=True)


def _storable(array: np.ndarray) -> np.ndarray:
    """A dtype that NumPy itself lacks, such as bfloat16 or a float8, becomes raw bytes."""
    is_of_numpy = array.dtype.type.__module__ == "numpy"
    return array if is_of_numpy else array.view(f"V{array.itemsize}")


def _read(path: pathlib.Path) -> Part:
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise ValueError("a checksum is wrong")
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(str(file["header"]))
        if header["format"] > FORMAT:
            raise _LaterFormat(header["format"])
        columns = {name: file[name] for name in header["sweep"]["columns"]}
        header = migrations.checkpoint_header(header)
        return Part(
            header["sweep"],
            header["run"],
            file["lanes"],
            migrations.checkpoint_columns(header, columns),
        )
