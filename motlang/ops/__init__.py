"""One record for each operation, by family. A node reaches its record as `node.rules`."""

from motlang.ops import barycentric, networks, special, synonyms, tensors  # noqa: F401
from motlang.ops.record import adopt as adopt
