"""Speed and memory, each beside its floor in the same run."""

from collections.abc import Iterator

from pbmsim.bench import archive, image_and_beam, kernels, latency, pipeline, settings_map
from pbmsim.bench.workload import Measurement, Workload


def run_bench(workload: Workload, quick: bool) -> Iterator[Measurement]:
    yield from kernels.estimators_beside_sum(workload)
    yield from pipeline.throughput(workload, repeats=1 if quick else 3)
    yield from latency.latency(workload, repeats=1 if quick else 3)
    yield kernels.open_frame_memory(workload.counts, "memory for an open frame")
    if not quick:
        yield pipeline.logbook_cost(workload, repeats=3)
        yield from pipeline.ways_of_sending(workload, repeats=4)
        yield from archive.recording_costs(workload)
        yield kernels.imperfect_detector(workload)
        yield pipeline.imperfect_throughput(workload, repeats=3)
        yield kernels.analogue_frame(workload)
        yield from image_and_beam.image_and_beam(workload)
        yield from settings_map.other_settings()
        yield from kernels.scaling(workload)
        yield kernels.grid_search_baseline(workload)
        yield from kernels.pulse_finding()
        yield from pipeline.start_up()
