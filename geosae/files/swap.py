"""Replacing several files in one step, although a file system renames one at a time.

A scratch folder holds ``new/``, ``old/`` and a link ``current`` to one of them. Each file first
becomes a link into ``current``, which shows ``old``. One rename turns ``current`` to ``new``, and
then the links give way to the files that they show. So wherever the process is killed, all the
names read as one run's files, and :func:`settle` can finish the job.

Without symbolic links, ``current`` is a text file, and the names are removed in place of being
linked. A kill can then leave files missing, but never those of two runs side by side.
"""

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

NEW, OLD, CURRENT = "new", "old", "current"


def swap(scratch: Path, obsolete: Iterable[str]) -> None:
    """Move the new files into the folder above, and the old ones back if that fails."""
    folder, written = scratch.parent, os.listdir(scratch / NEW)
    names = _in_order({*written, *(name for name in obsolete if (folder / name).exists())})
    for name in written:
        with (scratch / NEW / name).open("r+b") as file:
            os.fsync(file.fileno())  # a network disk may say only now that it is full
    earlier = [name for name in names if (folder / name).exists()]
    for name in earlier:
        # On Windows, a file that is open elsewhere cannot be replaced.
        (folder / name).open("r+b").close()
        with suppress(OSError):  # a private file stays private
            shutil.copymode(folder / name, scratch / NEW / name)
    if names == written and len(names) == 1:
        os.replace(scratch / NEW / names[0], folder / names[0])
        return
    (scratch / OLD).mkdir()
    for name in earlier:
        _keep(folder / name, scratch / OLD / name)
    linked = _can_link(scratch)
    _point(scratch, OLD, linked)
    try:
        _turn(scratch, names, NEW, linked)
    except BaseException:
        if os.path.lexists(scratch / CURRENT) and _side(scratch) == NEW:
            _turn(scratch, names, OLD, linked)
        raise


def settle(scratch: Path) -> None:
    """Put the current side's files in their places. After this, the scratch folder can go."""
    if not os.path.lexists(scratch / CURRENT):
        return
    side, linked = scratch / _side(scratch), (scratch / CURRENT).is_symlink()
    names = {*os.listdir(side), *os.listdir(scratch.parent)}
    for name in reversed(_in_order(names)):
        target = scratch.parent / name
        ours = target.is_symlink() and target.readlink() == Path(scratch.name, CURRENT, name)
        if ours or not (linked or os.path.lexists(target)):
            if (side / name).exists():
                os.replace(side / name, target)
            else:
                target.unlink(missing_ok=True)
    (scratch / CURRENT).unlink()


def _in_order(names: Iterable[str]) -> list[str]:
    """A .shp goes first and comes last, so that it never opens without its other parts."""
    return sorted(names, key=lambda name: (not name.endswith(".shp"), name))


def _keep(file: Path, copy: Path) -> None:
    if file.is_symlink():
        copy.symlink_to(file.resolve())
        return
    try:
        os.link(file, copy)
    except OSError:  # some file systems have no hard links
        shutil.copy2(file, copy)


def _can_link(scratch: Path) -> bool:
    if os.name == "nt":  # Windows cannot replace a link to a folder
        return False
    try:
        os.symlink(OLD, scratch / "trial")
    except OSError:
        return False
    return True


def _turn(scratch: Path, names: list[str], side: str, linked: bool) -> None:
    for name in names:
        if linked:
            os.symlink(Path(scratch.name, CURRENT, name), scratch / "link")
            os.replace(scratch / "link", scratch.parent / name)
        else:
            (scratch.parent / name).unlink(missing_ok=True)
    _point(scratch, side, linked)
    settle(scratch)


def _point(scratch: Path, side: str, linked: bool) -> None:
    if linked:
        os.symlink(side, scratch / "next")
    else:
        (scratch / "next").write_text(side)
    os.replace(scratch / "next", scratch / CURRENT)


def _side(scratch: Path) -> str:
    current = scratch / CURRENT
    name = os.readlink(current) if current.is_symlink() else current.read_text()
    return NEW if name == NEW else OLD
