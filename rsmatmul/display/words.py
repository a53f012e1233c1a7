import math
from collections.abc import Iterable, Mapping


def printable(text: str) -> str:
    """Escape control characters, so that a worker's text cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def runs(ascending: Iterable[int], most: int | None = None) -> str:
    """Write (0, 1, 2, 5) as "0-2, 5". Past `most` runs it ends with an ellipsis."""
    found: list[list[int]] = []
    rest = []
    for number in ascending:
        if found and found[-1][1] == number - 1:
            found[-1][1] = number
        elif len(found) == most:
            rest = ["..."]
            break
        else:
            found.append([number, number])
    written = [str(first) if first == last else f"{first}-{last}" for first, last in found]
    return ", ".join(written + rest) or "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def hidden_from(secret: str, colluders: int) -> str:
    workers = "any one worker" if colluders == 1 else f"any {colluders:,} workers together"
    return f"{'a and b' if secret == 'both' else secret} from {workers}"


def duration(seconds: float) -> str:
    if seconds == math.inf:
        return "for ever"
    if seconds < 0.9995:
        return f"{round(1e3 * seconds, 2):.3g} ms"
    if seconds < 119.5 or not seconds < 1e9:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02} min"


def size(count: float) -> str:
    """Write a number of bytes in powers of 1000, such as "512 B" or "1.5 GB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def rounded_size(count: float) -> str:
    return f"{count / 1e6:,.0f} MB" if count >= 1e7 else f"{count / 1e3:,.0f} kB"


def workers_at(workers: Iterable[int], addresses: Mapping[int, str], most: int = 20) -> str:
    """Name the first few of some workers in one line, each with its address if it has one."""
    named = [f"worker {x} ({addresses[x]})" if x in addresses else f"worker {x}" for x in workers]
    return printable(", ".join(named[:most] + [f"and {len(named) - most:,} more"] * (len(named) > most)))
