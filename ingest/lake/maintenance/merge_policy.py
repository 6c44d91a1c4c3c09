"""Choose which of a partition's files to merge. It looks only at how many rows each has, in time order.

An ordinary write merges as a log-structured store does: a file joins a merge only if it is not much larger
than the rest of the merge together. So a long history is not written again for the sake of one new bar, and
each row is written only a few times.
"""

from collections.abc import Sequence

FILES_PER_PARTITION = 3
"""So many small files are left alone."""
SMALL_FILE_ROWS = 1 << 17
"""From this size on, opening a file costs little beside reading it, and only `compact` merges it."""
TINY_FILE_ROWS = 256
"""Up to this size a file is mostly its footer, so writing it again costs no more than adding another."""
SIZE_RATIO = 2
MIN_MERGED_FILES = 3
MAX_FILE_ROWS = 1 << 25


def choose_merge(rows: Sequence[int]) -> range | None:
    """Return the places of neighbouring files that are worth merging now, if there are any."""
    small = [place for place, count in enumerate(rows) if count < SMALL_FILE_ROWS]
    if len(small) <= FILES_PER_PARTITION:
        return None
    for seed in sorted(small, key=rows.__getitem__):
        merge = _grow(rows, seed)
        counts = rows[merge.start : merge.stop]
        largest = max(counts)
        if largest <= TINY_FILE_ROWS:
            is_worth_it = len(merge) > 1
        else:
            is_worth_it = len(merge) >= MIN_MERGED_FILES and largest <= SIZE_RATIO * (sum(counts) - largest)
        if is_worth_it:
            return merge
    return None


def _grow(rows: Sequence[int], seed: int) -> range:
    """Start with one file, and take in the smaller neighbour for as long as it is small enough."""
    start = seed
    end = seed + 1
    total = rows[seed]
    while True:
        neighbours = [place for place in (start - 1, end) if 0 <= place < len(rows)]
        if not neighbours:
            break
        neighbour = min(neighbours, key=rows.__getitem__)
        largest = SIZE_RATIO * total
        if end - start == 1:
            largest = max(largest, TINY_FILE_ROWS)
        if rows[neighbour] > largest or rows[neighbour] >= SMALL_FILE_ROWS:
            break
        start = min(start, neighbour)
        end = max(end, neighbour + 1)
        total += rows[neighbour]
    return range(start, end)


def pack(rows: Sequence[int]) -> list[range]:
    """Cut a partition's files into as few runs of neighbours as fit a file each."""
    runs: list[range] = []
    total = 0
    for place, count in enumerate(rows):
        if runs and total + count <= MAX_FILE_ROWS:
            runs[-1] = range(runs[-1].start, place + 1)
            total += count
        else:
            runs.append(range(place, place + 1))
            total = count
    return runs
