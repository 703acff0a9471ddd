"""Rows that look old, and may yet turn out to begin a new acquisition."""

from pbmstream.frames.frame import Block

_RESTART_ROWS = 16  # with other counts; half of a small frame will do


class RestartDetector:
    """Rows of one frame with other counts than were seen, and the run of rows that led up to them.

    That run may have looked like a repeat, as over vacuum, or like rows that the frame lacked.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.blocks: list[Block] = []
        self._rows: set[int] = set()
        self.nbytes = self.conflicts = 0
        self.used_rows = 0  # of the run, which have also joined the old frame

    def continues(self, block: Block) -> bool:
        if not self.blocks:
            return False
        return _same_frame(self.blocks[-1], block) and self.blocks[-1].rows.stop == block.row

    def add(self, block: Block, conflicts: int, used: bool = False) -> None:
        if self.blocks and not _same_frame(self.blocks[-1], block):
            self.clear()
        elif not (self.continues(block) or (self.conflicts and conflicts)):
            if self.conflicts:
                return  # a plain repeat among them
            self.clear()
        if not self._rows.isdisjoint(block.rows):
            self.clear()
        self.blocks.append(block)
        self._rows.update(block.rows)
        self.nbytes += block.nbytes
        self.conflicts += conflicts
        self.used_rows += len(block.rows) * used

    @property
    def shows_a_restart(self) -> bool:
        if not self.conflicts:
            return False
        enough = min(_RESTART_ROWS, max(2, self.blocks[-1].scan.rows // 2))
        return 0 in self._rows or self.conflicts >= enough


def _same_frame(block: Block, other: Block) -> bool:
    return (block.frame, block.scan.geometry) == (other.frame, other.scan.geometry)
