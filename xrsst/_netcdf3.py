"""The length that a classic NetCDF file's header promises. Its library reads zeros past the end."""

import math
from pathlib import Path

_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def promised_length(path: Path) -> int:
    """In bytes, or 0 for a file of another format."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return 0
        count_size, offset_size = (8 if magic[3] == 5 else 4), (4 if magic[3] == 1 else 8)

        def number(size: int = count_size) -> int:
            if len(raw := file.read(size)) < size:
                raise OSError("the file ends within its header")
            return int.from_bytes(raw)

        def skip(size: int) -> None:
            file.seek(-(-size // 4) * 4, 1)

        def named_items() -> range:
            number(4)
            return range(number())

        def skip_attributes() -> None:
            for _ in named_items():
                skip(number())
                skip(_TYPE_SIZES[number(4)] * number())

        records, lengths = number(), []
        for _ in named_items():
            skip(number())
            lengths.append(number())
        skip_attributes()
        fixed: list[tuple[int, int]] = []
        recorded: list[tuple[int, int]] = []
        for _ in named_items():
            skip(number())
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size, _, begin = _TYPE_SIZES[number(4)], number(), number(offset_size)
            is_record = bool(shape) and shape[0] == 0
            (recorded if is_record else fixed).append((begin, size * math.prod(shape[is_record:])))

    # A lone record variable is not padded, and a file that is still being written has no count.
    sizes = [size for _, size in recorded]
    stride = sum(-(-size // 4) * 4 for size in sizes) if len(sizes) > 1 else sum(sizes)
    if 0 < records < 256**count_size - 1:
        fixed += [(begin + (records - 1) * stride, size) for begin, size in recorded]
    return max((begin + size for begin, size in fixed), default=0)
