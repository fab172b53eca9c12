"""The members of a saved solution, each checked before anything is allocated for it."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from motlang_backends.layout import INDEX, Array

# motlang does not compress, but another program may have packed the archive again.
_GREATEST_COMPRESSION = 200
# Each law sums to 1 far more closely than this, so a greater miss means damage.
_MASS_ERROR = 1e-6
#: A size for each axis, or None for any.
Shape = Sequence[int | None]


def ensure(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


class Archive:
    """Every fault in the content raises ValueError."""

    def __init__(self, archive: zipfile.ZipFile, file_bytes: int) -> None:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        ensure(unpacked <= _GREATEST_COMPRESSION * file_bytes, "it unpacks to too many bytes")
        methods = {member.compress_type for member in members}
        ensure(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "unknown compression")
        self._archive = archive
        self._unread = {member.filename: member for member in members}

    def json(self, name: str) -> Any:
        member = self._take(name)
        with self._archive.open(member) as file:
            return json.loads(file.read(member.file_size))

    def floats(self, name: str, shape: Shape | None = None) -> Array:
        values = self._array(name, "<f8", shape)
        ensure(not np.isnan(values).any(), f"{name} holds NaN")
        return values

    def law(self, name: str, size: int | None, total: float = 1.0) -> Array:
        masses = self.floats(name, [size])
        ensure(((masses >= 0) & (masses <= 2)).all(), f"{name} holds no probabilities")
        ensure(abs(masses.sum() - total) <= _MASS_ERROR * total, f"{name} has the wrong sum")
        return masses

    def indices(self, name: str, shape: Shape, sizes: Any) -> Array:
        """Integers from 0 to below `sizes`, which broadcasts against them."""
        values = self._array(name, "<i4", shape)
        ensure(((values >= 0) & (values < sizes)).all(), f"{name} has an index out of range")
        return values.astype(INDEX, copy=False)

    def _take(self, name: str) -> zipfile.ZipInfo:
        # Once each, or a small file could name one large member many times.
        ensure(name in self._unread, f"the member {name!r:.60} is missing, or is used twice")
        return self._unread.pop(name)

    def _array(self, name: str, dtype: str, shape: Shape | None) -> Array:
        member = self._take(name)
        with self._archive.open(member) as file:
            ensure(np.lib.format.read_magic(file) == (1, 0), f"{name} has an unknown layout")
            found, fortran, stored = np.lib.format.read_array_header_1_0(file)
            ensure(stored == np.dtype(dtype), f"{name} has the type {stored}, not {dtype}")
            size = math.prod(found) * stored.itemsize
            ensure(size == member.file_size - file.tell(), f"{name} has the wrong length")
            if shape is not None:
                fits = all(wanted in (None, each) for wanted, each in zip(shape, found))
                ensure(fits and len(shape) == len(found), f"{name} has the wrong shape, {found}")
            values = np.frombuffer(bytearray(file.read(size)), stored)
        return values.reshape(found, order="F" if fortran else "C")
