"""Time and memory as the grid grows to 10,000 x 10,000, and as the run grows longer."""

from measure import JAXDYN, heading, machine, row, timed

print(machine())
heading("zombie plane", "steps", "saved as", "seconds", "microseconds a cell", "peak MB")
for side, steps, ending in (
    *((side, "200", "zarr") for side in (3162, 10_000)),
    (3162, "200", "nc"),
    *((100, steps, "zarr") for steps in ("1e5", "1e7")),
):
    grid = f"--vary=alpha=0:5:{side}", f"--vary=beta=0:6:{side}"
    options = "--transient=0", f"--steps={steps}", "--no-lyapunov", "--show=escape-time"
    files = f"--out=result.{ending}", "--overwrite", "--plot=escape.png"
    seconds, megabytes, _ = timed(*JAXDYN, "sweep", "zombies", *grid, *options, *files)
    pace = f"{1e6 * seconds / side**2:.3g}"
    row(f"{side:,} x {side:,}", steps, ending, f"{seconds:.0f}", pace, f"{megabytes:.0f}")
