import gc
import weakref

from pbmstream import Scan
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings


def test_a_frames_memory_is_freed_with_no_garbage_collection(counts, stack):
    gc.disable()
    stack.callback(gc.enable)
    frame = gather("", 0, Scan(*counts.shape), [(0, counts)])
    refine_offline(frame, Settings())  # compiling makes cycles of its own
    refined = refine_offline(frame, Settings())
    total = weakref.ref(refined.result.total)
    del refined
    assert total() is None
