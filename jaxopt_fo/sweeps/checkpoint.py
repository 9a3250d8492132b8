"""Finished lanes on disk, in the format that docs/sweeps.md describes."""

import json
import os
import pathlib
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxopt_fo.sweeps.identity import differences, is_comparable

FORMAT = 3


class Checkpoint:
    """A folder of parts. Each names its sweep and its lanes, and so stands alone."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self._folder, self._identity = pathlib.Path(folder), identity
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"`checkpoint` must be a folder, but {self._folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)

    def load(self, columns: dict[str, np.ndarray]) -> Iterator[tuple[np.ndarray, bool]]:
        """Copy each sound part into the columns, and yield the lanes that it held, and whether its
        functions could be compared with ours."""
        for path in sorted(self._folder.glob("part-*.npz")):
            try:
                header, arrays = _read(path)
            except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
                warnings.warn(f"{path} is damaged; its lanes are computed again.", stacklevel=2)
                continue
            if header["format"] > FORMAT:
                raise ValueError(f"{path} has format {header['format']}: upgrade jaxopt_fo.")
            if changed := differences(header["sweep"], self._identity):
                raise self.refusal(", ".join(changed))
            for name, column in columns.items():
                if name in arrays:
                    column[arrays["lanes"]] = arrays[name].view(column.dtype)
            yield arrays["lanes"], is_comparable(header["sweep"], self._identity)

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self._folder} is of another sweep: it differs in {difference}. "
            "Use another folder, or delete this one."
        )

    def save(self, lanes: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        """Write a part. It appears under its name whole, or not at all."""
        path = self._folder / f"part-{lanes[0]:012d}-{len(lanes)}.npz"
        arrays: dict[str, Any] = {name: column[lanes] for name, column in columns.items()}
        header = json.dumps({"format": FORMAT, "sweep": self._identity})
        own = path.with_suffix(f".{uuid.uuid4().hex}.tmp")  # one for each writer
        with open(own, "wb") as file:
            np.savez(file, header=header, lanes=lanes.astype(np.int64), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(own, path)


def _read(path: pathlib.Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        file.seek(0)
        with np.load(file, allow_pickle=False) as part:
            header = json.loads(str(part["header"]))
            if header["format"] > FORMAT:
                return header, {}
            return header, {name: part[name] for name in ("lanes", *header["sweep"]["columns"])}
