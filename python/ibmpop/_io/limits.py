"""How much the readers take on. The manual's page on files states these numbers."""

from ibmpop._errors import DataError

MAX_BYTES = 2 << 30
MAX_CELLS = 300_000_000
MAX_COLUMNS = 5_000
MAX_TABLES = 1_000


def check_bytes(size: int, packed: int | None = None) -> None:
    """Refuse a file of `size` bytes, or one that unpacks to them from `packed`."""
    # No real table packs 200 to 1, so a small archive is refused long before it fills the memory.
    limit = MAX_BYTES if packed is None else min(MAX_BYTES, max(MAX_BYTES // 16, 200 * packed))
    if size > limit:
        what = "is larger than" if packed is None else "unpacks to more than"
        advice = "split it" if limit == MAX_BYTES else "if it is sound, unpack it first"
        raise DataError(f"the file {what} the limit of {limit >> 20:,} MiB; {advice}")


def check_shape(rows: int, columns: int, size: int | None = None) -> None:
    """Refuse a sheet with too many cells, or with far more of them than its `size` in bytes can fill."""
    if columns > MAX_COLUMNS:
        raise DataError(f"the table has {columns:,} columns, over the limit of {MAX_COLUMNS:,}")
    limit = MAX_CELLS if size is None else min(MAX_CELLS, max(MAX_CELLS // 30, 4 * size))
    if rows * columns > limit:
        raise DataError(f"the table spans {rows:,} rows and {columns:,} columns, over the limit of {limit:,} cells")
