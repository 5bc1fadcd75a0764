"""Public names, signatures, links and columns. Run this module to write them to public_api.txt."""

import inspect
from pathlib import Path

import pmglmm
from pmglmm.families import FAMILIES
from pmglmm.families.custom.registered import Registered

PINNED = Path(__file__).with_suffix(".txt")
CONSTRUCTED = {"MixedEffects", "Model", "RandomIntercept", "Term"}  # the other classes are results


def signature(function):
    """As a caller sees it, without `self` and annotations."""
    given = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])


def lines(name, value):
    if inspect.ismodule(value):
        for inner in sorted(value.__all__):
            yield from lines(f"{name}.{inner}", getattr(value, inner))
    elif inspect.isclass(value) and issubclass(value, Warning):
        yield f"{name}: {value.__base__.__name__}"
    elif inspect.isclass(value):
        yield f"{name}{signature(value) if value.__name__ in CONSTRUCTED else ''}"
        for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())}):
            if not member.startswith("_"):
                yield from lines(f"{name}.{member}", getattr(value, member, None))
    else:
        yield f"{name}{signature(value) if inspect.isfunction(value) else ''}"


def current():
    found = [line.removeprefix("pmglmm.") for line in lines("pmglmm", pmglmm)]
    for name, kind in FAMILIES.items():
        if not issubclass(kind, Registered):
            found.append(f"family {name}: {' '.join(kind.links)}")
    for name in pmglmm.datasets.names():
        found.append(f"data set {name}: {' '.join(pmglmm.datasets.load(name))}")
    return found


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in current()), encoding="utf-8")
