"""Time one workload in this process. `python -m benchmarks` starts it, and reads what it prints."""

import importlib
import json
import sys

import jax

from benchmarks.harness import against_baseline, as_script, race, warm


def main(
    module: str, name: str, scale: float, launched: float, float32: bool, peers: bool, whole: bool
) -> None:
    (workload,) = (w for w in importlib.import_module(module).WORKLOADS if w.name == name)
    jax.config.update("jax_enable_x64", not (float32 or workload.float32))
    data, found = as_script(workload, scale, launched)
    if whole:
        (found["warm"],) = warm(lambda: workload.fit(data))
        if workload.baseline:
            found["baseline"] = against_baseline(workload, workload.baseline, data)
        found["peers"] = [race(workload, peer, data, scale) for peer in workload.peers if peers]
        found["device"] = jax.devices()[0].device_kind
    print(f"\n{json.dumps(found)}")


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
