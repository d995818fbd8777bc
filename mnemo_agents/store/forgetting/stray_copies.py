"""A program that says whether an SQLite file has some word only in the unused parts of its pages.

It takes the file's path as its argument, and the words on standard input, one to a line. It prints
`none` or `found`. It only reads, and imports little, so that it starts quickly.
"""

import mmap
import sys

# The first byte of a page of a tree, and the length of that page's header.
_HEADER_SIZES = {2: 12, 5: 12, 10: 8, 13: 8}


def has_stray_copy(path: str, words: list[bytes]) -> bool:
    """Whether one of the words is in the file, and in none of its rows."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as pages:
        unused = b"\0".join(_unused_parts(pages))
        strays = {word: unused.count(word) for word in words}
        return any(count and not _occurs_more(pages, word, count) for word, count in strays.items())


def _unused_parts(pages: mmap.mmap) -> list[bytes]:
    """What lies between each page's pointers and its rows, where that is not all zeros."""
    page_size = int.from_bytes(pages[16:18], "big")
    if page_size == 1:
        page_size = 65536

    zeros = bytes(page_size)
    parts = []
    for page in range(0, len(pages), page_size):
        if header_size := _HEADER_SIZES.get(pages[page]):
            cells = pages[page + 3] << 8 | pages[page + 4]
            content = pages[page + 5] << 8 | pages[page + 6] or 65536
            part = pages[page + header_size + 2 * cells : page + content]
            if not zeros.startswith(part):
                parts.append(part.strip(b"\0"))
    return parts


def _occurs_more(pages: mmap.mmap, word: bytes, count: int) -> bool:
    """Whether the whole file has a word more than so many times."""
    start = 0
    for _ in range(count + 1):
        found = pages.find(word, start)
        if found < 0:
            return False
        start = found + len(word)
    return True


if __name__ == "__main__":
    is_found = has_stray_copy(sys.argv[1], sys.stdin.buffer.read().split())
    sys.stdout.write("found" if is_found else "none")
