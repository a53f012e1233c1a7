"""What a checkpoint must have in common with the call that goes on from it."""

from __future__ import annotations

from collections.abc import Iterable

from .call import Setting
from .parts import Description


def product_identity(setting: Setting, digests: Iterable[int]) -> dict[str, str]:
    """All that decides the result. Workers, schemes and budgets do not.

    The workers do decide how many faults a tile is accepted against, so each tile has that number itself.
    """
    options = setting.options
    identity = {
        "modulus=": "None" if options.modulus is None else hex(options.modulus),
        "precision=": str(options.precision),
        "nan_policy=": options.nan_policy,
        "verify=": str(options.verify),
        "faults=": "any" if options.verify else str(options.faults),
        "the result's type": setting.kind.dtype.name,
    }
    for source in setting.sources:
        name = source.operand.name
        identity[f"the shape of {name}"] = str(source.operand.shape)
        identity[f"the type of {name}"] = Description.of(source.operand, 0).number_type
        identity[f"the cut of {name} among the masters"] = str([list(axis.sizes) for axis in source.holding])
    for source, found in zip(setting.sources, digests, strict=True):
        identity[f"{source.operand.name}'s entries"] = hex(found)
    return identity
