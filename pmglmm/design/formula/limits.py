"""The calls on a formula's left that say how the response is censored or truncated."""

from collections.abc import Sequence

from pmglmm.design.formula.tokens import Token, call_arguments, unreadable

# The names of each call's arguments. The first is the response, and the others are its columns.
CALLS = {
    "truncated": ("y", "lb", "ub"),
    "Surv": ("time", "event"),
    "censored": ("y", "status"),
    "interval": ("low", "high"),
}
EXAMPLES = {
    "truncated": "truncated(y, lb=0), with lb, ub or both",
    "Surv": "Surv(time, event). For late entry, write truncated(Surv(stop, event), lb=start)",
    "censored": "censored(y, status)",
    "interval": "interval(low, high)",
}
Tokens = Sequence[Token]


def _arguments(text: str, function: str, given: list[list[Token]]) -> dict[str, Tokens]:
    names = CALLS[function]
    named = {one[0].name: one[2:] for one in given if len(one) > 1 and one[1].text == "="}
    plain = [one for one in given if len(one) < 2 or one[1].text != "="]
    found: dict[str, Tokens] = dict(
        zip((name for name in names if name not in named), plain, strict=False)
    )
    found |= named
    complete = len(found) == len(given) > 1 and names[0] in found and all(found.values())
    if not (complete and set(found) <= set(names)):
        raise unreadable(text, f"write {function} as {EXAMPLES[function]}.")
    return found


def split_limits(text: str, left: Tokens) -> tuple[Tokens, dict[str, Tokens]]:
    """The response inside any such calls, and their other arguments by name.

    An interval has no response of its own, so its lower end stands for one.
    """
    limits: dict[str, Tokens] = {}
    for function, names in CALLS.items():
        if (given := call_arguments(left, function)) is not None:
            if limits.keys() - set(CALLS["truncated"]):
                raise unreadable(text, "a response can be censored in one way only.")
            found = _arguments(text, function, given)
            left = found[names[0]] if function == "interval" else found.pop(names[0])
            limits |= found
    if any(call_arguments(left, function) is not None for function in CALLS):
        raise unreadable(text, "truncated goes outermost, as in truncated(censored(y, s), lb=0).")
    return left, limits
