"""How many links weights may have."""

from collections.abc import Iterator

from geosae.errors import InputError

MOST_LINKS = 20_000_000
# Outlines are compared in pairs, so fewer may touch: this many links in all, or this many an area.
MOST_TOUCHING, MOST_TOUCHING_EACH = 1_000_000, 50


def check_links(count: int, way_out: str, at_least: bool = False) -> None:
    if count > MOST_LINKS:
        raise InputError(
            f"These weights have {'at least ' * at_least}{count:,} links, and the limit is "
            f"{MOST_LINKS:,}. {way_out}"
        )


def batches(size: int, most: int) -> Iterator[slice]:
    """Runs of areas so short that one cannot have more than ``most`` links, to count them by."""
    step = max(most // size, 1)
    return (slice(first, first + step) for first in range(0, size, step))
