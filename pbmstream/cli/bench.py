from typing import Annotated

from typer import Option

from pbmstream import units
from pbmstream.cli import options

_PIXELS_A_RUN, _QUICK_PIXELS_A_RUN = 8e6, 2e6
_FEWEST_FRAMES, _MOST_FRAMES = 2, 64
_USUAL_SCAN = (512, 512, 200, 20.0, 2e-6)  # the defaults, for which the targets were set


def run(
    size: options.Size = "512",
    subacquisitions: Annotated[
        int, Option(min=2, metavar="N", help="Your sub-acquisitions per pixel.")
    ] = 200,
    dose: Annotated[float, Option(help="Your particles per pixel.")] = 20.0,
    dwell: Annotated[float, options.measured(units.TIME, "TIME", "Your time per pixel.")] = 2e-6,
    quick: Annotated[bool, Option("--quick", help="Only what your scan settings bear on.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Find out whether this PC keeps up with your scan."""
    import json
    import os
    import platform

    from pbmsim.beams import Beam
    from pbmsim.bench import pipeline, run_bench
    from pbmsim.bench.workload import Workload, simulated_counts
    from pbmstream.estimators.counts.validation import as_positive

    rows, cols = options.parse_size(size) or (512, 512)
    beam = Beam(dose=dose)
    pixel_rate = 1 / as_positive("dwell", dwell)
    frames = round((_QUICK_PIXELS_A_RUN if quick else _PIXELS_A_RUN) / (rows * cols))
    counts = simulated_counts((rows, cols, subacquisitions), beam)
    workload = Workload(counts, dose, pixel_rate, min(max(frames, _FEWEST_FRAMES), _MOST_FRAMES))
    system = f"{platform.system()} {platform.machine()}"
    machine = f"{system}, {os.cpu_count()} cores, Python {platform.python_version()}"
    if not as_json:
        print(f"{rows}×{cols} pixels, n = {subacquisitions}, dose {dose:g}; {machine}", flush=True)
    measurements = {}
    usual = (rows, cols, subacquisitions, dose, dwell) == _USUAL_SCAN
    for found in run_bench(workload, quick):
        measurement = found if usual else found._replace(target=None)
        measurements[measurement.name] = measurement
        if not as_json:
            print(measurement, flush=True)
    headroom = measurements[pipeline.RECORD_RATE].value * 1e6 / pixel_rate
    if as_json:
        records = [m._asdict() | {"ratio": m.ratio, "met": m.met} for m in measurements.values()]
        verdict = {"pixel_rate": pixel_rate, "headroom": headroom, "keeps_up": headroom > 1}
        print(
            json.dumps(
                {
                    "machine": machine,
                    "scan": workload.scan.to_dict(),
                    **verdict,
                    "measurements": records,
                }
            )
        )
    else:
        print(
            f"This PC {'keeps up' if headroom > 1 else 'does NOT keep up'}: while recording, it "
            f"handles {headroom:.2g} times your {pixel_rate / 1e6:.3g} Mpx/s."
        )
